//go:build unix

package rig

import (
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// A RedisServer is a throwaway Redis that keeps nothing on disk.
type RedisServer struct {
	// URL is as Celery takes it.
	URL string

	tb testing.TB
}

// Redis starts one.
func Redis(tb testing.TB) *RedisServer {
	tb.Helper()
	program, err := exec.LookPath("redis-server")
	require.NoError(tb, err, "on Debian: apt-get install redis-server")
	addr := FreeAddr(tb)
	host, port, _ := net.SplitHostPort(addr)
	server := Start(tb, Command(tb, program, "--bind", host, "--port", port, "--save", "", "--dir", tb.TempDir()))
	server.Await(tb, func() bool { return strings.Contains(server.Output.String(), "Ready to accept connections") })
	return &RedisServer{URL: "redis://" + addr + "/0", tb: tb}
}

// List returns the members of a list, each of which must be one line.
func (r *RedisServer) List(key string) []string {
	r.tb.Helper()
	out := Run(r.tb, Command(r.tb, "redis-cli", "-u", r.URL, "--raw", "LRANGE", key, "0", "-1"))
	return strings.FieldsFunc(out, func(c rune) bool { return c == '\n' })
}
