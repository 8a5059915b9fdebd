//go:build unix

package rig

import (
	"fmt"
	"net"
	"strings"
	"testing"
)

// Nginx starts one whose http block is settings, and waits until it listens on addr.
func Nginx(tb testing.TB, addr, settings string) *Process {
	tb.Helper()
	dir := tb.TempDir()
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		settings += fmt.Sprintf("\n%s_temp_path %s/%[1]s;", kind, dir)
	}
	file := WriteFile(tb, "nginx.conf", fmt.Appendf(nil,
		"daemon off; master_process off; pid %s/pid; error_log stderr; events {} http { access_log off;\n%s\n}", dir, settings))
	return listening(tb, addr, Start(tb, Command(tb, find(tb, "nginx", "/usr/sbin"), "-e", "stderr", "-c", file)))
}

// HAProxy starts one that listens on addr with these rules. global is any section before them.
func HAProxy(tb testing.TB, addr, global string, rules ...string) *Process {
	tb.Helper()
	file := WriteFile(tb, "haproxy.cfg", fmt.Appendf(nil,
		"%s\nlisten main\n mode http\n timeout connect 5s\n timeout client 1m\n timeout server 1m\n bind %s\n %s\n", global, addr, strings.Join(rules, "\n ")))
	return listening(tb, addr, Start(tb, Command(tb, find(tb, "haproxy", "/usr/sbin"), "-db", "-f", file)))
}

func listening(tb testing.TB, addr string, p *Process) *Process {
	tb.Helper()
	p.Await(tb, func() bool {
		conn, err := new(net.Dialer).DialContext(tb.Context(), "tcp", addr)
		return err == nil && conn.Close() == nil
	})
	return p
}
