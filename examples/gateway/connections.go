package main

import (
	"context"
	"errors"
	"log/slog"
	"strings"

	"github.com/execauth/execauth/tiToken/config"
)

// everyDagsConnections returns the connections that Airflow's settings name. Either may be "".
func everyDagsConnections(log *slog.Logger) (remoteLogs, xcomBackend string) {
	remoteLogs, err := config.RemoteLogConnID(config.Options{})
	if err != nil {
		log.Warn("the connection for remote logs is not known; put it in shared yourself", "error", err)
	}
	if xcomBackend, err = xcomBackendConnection(); err != nil {
		log.Warn("the XCom backend's connection is not known; put it in shared yourself", "error", err)
	}
	return remoteLogs, xcomBackend
}

// xcomBackendConnection returns the user in the backend's URL, or "" if there is no such backend or its path is local.
func xcomBackendConnection() (string, error) {
	sources, err := config.Read(config.Options{Logger: silent})
	if err != nil {
		return "", err
	}
	places := sources.Find("common.io", "xcom_objectstorage_path")
	if len(places) == 0 {
		return "", nil
	}
	path, err := places[0].Text(context.Background())
	scheme, rest, isURL := strings.Cut(path, "://")
	if err != nil || !isURL || scheme == "file" || scheme == "local" {
		return "", err
	}
	authority, _, _ := strings.Cut(rest, "/")
	user := authority[:max(strings.LastIndexByte(authority, '@'), 0)]
	if user == "" || strings.Contains(user, ":") { // What has a colon could be a password, and must not reach a log.
		return "", errors.New(places[0].String() + " names no connection, as in s3://CONNECTION@bucket, so the provider's default one is used")
	}
	return user, nil
}
