package config

import (
	"errors"
	"strings"
)

var xcomStoragePath = setting{"common.io", "xcom_objectstorage_path", ""}

// XComBackendConnID returns the connection in [common.io] xcom_objectstorage_path, through which any Dag
// stores a large XCom. It returns "" if that setting is not set, or is a local path. It looks as [RemoteLogConnID] does.
func XComBackendConnID(opts Options) (string, error) {
	path, err := readAlone(opts, xcomStoragePath)
	scheme, rest, isURL := strings.Cut(path, "://")
	if err != nil || !isURL || scheme == "file" || scheme == "local" {
		return "", err
	}
	authority, _, _ := strings.Cut(rest, "/")
	at := strings.LastIndexByte(authority, '@')
	if at <= 0 || strings.Contains(authority[:at], ":") { // What has a colon could be a password, and must not reach a log.
		return "", errors.New("config: [common.io] xcom_objectstorage_path names no connection, as in s3://CONNECTION@bucket, so the provider's default one is used")
	}
	return authority[:at], nil
}
