package config

import (
	"errors"
	"fmt"
)

var remoteLogConnID = setting{"logging", "remote_log_conn_id", ""}

// RemoteLogConnID returns [logging] remote_log_conn_id, the connection with which workers
// upload every Dag's logs, or "" if that is not set. It looks where [Load] does, but needs
// no key, runs no command and fetches nothing.
func RemoteLogConnID(opts Options) (string, error) {
	l := newLoader(opts)
	v := l.read(remoteLogConnID)
	if err := errors.Join(l.faults...); err != nil {
		return "", fmt.Errorf("config: %w", err)
	}
	return v.text, nil
}
