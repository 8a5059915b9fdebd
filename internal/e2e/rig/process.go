//go:build unix

// Package rig runs real programs and databases for tests, on loopback, and
// ends them with the test. What is missing fails the test; nothing is skipped.
package rig

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// Root returns the folder of the checkout.
func Root(tb testing.TB) string {
	tb.Helper()
	return strings.TrimSpace(Run(tb, Command(tb, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/execauth/execauth")))
}

// Build compiles a program of the workspace, such as "examples/server", and returns its path.
func Build(tb testing.TB, pkg string, flags ...string) string {
	tb.Helper()
	bin := filepath.Join(tb.TempDir(), filepath.Base(pkg))
	Run(tb, Command(tb, "go", append(append([]string{"build", "-o", bin}, flags...), "github.com/execauth/execauth/"+pkg)...))
	return bin
}

// Command returns a command whose environment holds none of the caller's Airflow settings.
func Command(tb testing.TB, name string, args ...string) *exec.Cmd {
	tb.Helper()
	cmd := exec.Command(name, args...) //nolint:gosec,noctx // Tests choose what to run, and Start ends it.
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "AIRFLOW") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	cmd.Env = append(cmd.Env, "AIRFLOW_HOME="+tb.TempDir())
	return cmd
}

// Run runs cmd to a successful end, and returns its standard output.
func Run(tb testing.TB, cmd *exec.Cmd) string {
	tb.Helper()
	var stdout testkit.Log
	cmd.Stdout = &stdout
	p := Start(tb, cmd)
	require.NoError(tb, p.Wait(15*time.Minute), "%s\n%s", cmd.Path, stdout.String())
	return stdout.String()
}

// A Process is a running program and its children.
type Process struct {
	// Output has standard error, and standard output unless the command directs it elsewhere.
	Output testkit.Log

	cmd   *exec.Cmd
	ended chan struct{}
	err   error
}

// Start starts cmd. It is killed when the test ends, and its output is shown if the test failed.
func Start(tb testing.TB, cmd *exec.Cmd) *Process {
	tb.Helper()
	p := &Process{cmd: cmd, ended: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.Output
	}
	cmd.Stderr, cmd.WaitDelay = &p.Output, 2*time.Second
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = true
	require.NoError(tb, cmd.Start())
	go func() {
		p.err = cmd.Wait()
		close(p.ended)
	}()

	tb.Cleanup(func() {
		_ = p.Stop()
		if out := p.Output.String(); tb.Failed() && out != "" {
			tb.Logf("last output of %s:\n%s", filepath.Base(cmd.Path), out[max(0, len(out)-6000):])
		}
	})
	return p
}

// Wait returns how the program ended, or an error if it has not within limit.
func (p *Process) Wait(limit time.Duration) error {
	select {
	case <-p.ended:
		return p.err
	case <-time.After(limit):
		return context.DeadlineExceeded
	}
}

// Stop asks the program to end with SIGTERM, kills it if it does not, and returns how it ended.
func (p *Process) Stop() error { return p.end(syscall.SIGTERM) }

// Kill ends the program and its children without warning.
func (p *Process) Kill() { _ = p.end(syscall.SIGKILL) }

func (p *Process) end(signal syscall.Signal) error {
	select {
	case <-p.ended: // Its id may be another process's by now.
		return p.err
	default:
	}
	_ = p.cmd.Process.Signal(signal)
	err := p.Wait(15 * time.Second)
	_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL)
	<-p.ended
	return err
}

// Await waits until ready succeeds, for at most three minutes, and fails at once if the program ends.
func (p *Process) Await(tb testing.TB, ready func() bool) {
	tb.Helper()
	limit := time.After(3 * time.Minute)
	for !ready() {
		select {
		case <-p.ended:
			require.FailNow(tb, "the program ended early", "%s: %v", p.cmd.Path, p.err)
		case <-limit:
			require.FailNow(tb, "the program did not get ready", p.cmd.Path)
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// AwaitHTTP waits until url answers 200.
func (p *Process) AwaitHTTP(tb testing.TB, url string) {
	tb.Helper()
	p.Await(tb, func() bool { return Send(http.MethodGet, url, "", "").Status == http.StatusOK })
}

// FreeAddr returns a loopback address on which nothing listens, and keeps it from other tests until this one ends.
//
// A program may take many seconds to listen. So the port is below those that the
// kernel hands out, and a UDP socket with its number marks it as taken, across processes.
func FreeAddr(tb testing.TB) string {
	tb.Helper()
	var listen net.ListenConfig
	for range 100 {
		addr := fmt.Sprint("127.0.0.1:", 20000+rand.IntN(12000)) //nolint:gosec // It is no secret.
		mark, err := listen.ListenPacket(tb.Context(), "udp", addr)
		if err != nil {
			continue
		}
		tb.Cleanup(func() { _ = mark.Close() })
		if l, err := listen.Listen(tb.Context(), "tcp", addr); err == nil {
			require.NoError(tb, l.Close())
			return addr
		}
	}
	require.FailNow(tb, "no free port was found")
	return ""
}

// WriteFile writes a file in a new temporary folder, and returns its path.
func WriteFile(tb testing.TB, name string, content []byte) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), name)
	require.NoError(tb, os.WriteFile(path, content, 0o600))
	return path
}
