package config

import (
	"errors"
	"fmt"
	"os"
)

var remoteLogConnID = setting{"logging", "remote_log_conn_id", ""}

// RemoteLogConnID returns [logging] remote_log_conn_id, the connection with which workers
// upload every Dag's logs, or "" if that is not set. It looks where [Load] does, but needs
// no key, runs no command and fetches nothing.
func RemoteLogConnID(opts Options) (string, error) { return readAlone(opts, remoteLogConnID) }

func readAlone(opts Options, s setting) (string, error) {
	if opts.Environ == nil {
		opts.Environ = os.Environ()
	}
	l := &loader{opts: opts, env: newEnvironment(opts.Environ), inserted: map[string]bool{}}
	l.readFile()
	v := l.read(s)
	if err := errors.Join(l.faults...); err != nil {
		return "", fmt.Errorf("config: %w", err)
	}
	return v.text, nil
}
