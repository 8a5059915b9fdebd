//go:build unix

package rig

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// Freeze stops the program and its children with SIGSTOP, until thaw is called or the test ends.
// The kernel goes on accepting connections for them.
func (p *Process) Freeze(tb testing.TB) (thaw func()) {
	tb.Helper()
	require.NoError(tb, syscall.Kill(-p.cmd.Process.Pid, syscall.SIGSTOP))
	thaw = sync.OnceFunc(func() { _ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGCONT) })
	tb.Cleanup(thaw)
	return thaw
}

// A LogPipe is a named pipe for a program's standard error, whose reader can stall, go and come back.
type LogPipe struct {
	// Output has what was read.
	Output testkit.Log

	tb      testing.TB
	path    string
	reader  *os.File
	stalled sync.Mutex
}

// NewLogPipe returns a pipe that is being read.
func NewLogPipe(tb testing.TB) *LogPipe {
	tb.Helper()
	l := &LogPipe{tb: tb, path: filepath.Join(tb.TempDir(), "log")}
	require.NoError(tb, syscall.Mkfifo(l.path, 0o600))
	l.Open()
	tb.Cleanup(func() {
		if out := l.Output.String(); tb.Failed() {
			tb.Logf("last lines of the log:\n%s", out[max(0, len(out)-6000):])
		}
	})
	return l
}

// Attach makes cmd write its standard error to the pipe, and to nothing in between.
func (l *LogPipe) Attach(cmd *exec.Cmd) {
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `exec "$@" 2>"$0"`, l.path, cmd.Path}, cmd.Args[1:]...)
}

// Open gives the pipe a reader again, after Close.
func (l *LogPipe) Open() {
	reader := testkit.Must(os.OpenFile(l.path, os.O_RDWR, 0)) // As a writer too, it does not wait for one.
	l.reader = reader
	l.tb.Cleanup(func() { _ = reader.Close() })
	go func() { _, _ = io.Copy(stallingWriter{l}, reader) }()
}

// Close takes the reader away, so that a write meets SIGPIPE.
func (l *LogPipe) Close() { require.NoError(l.tb, l.reader.Close()) }

// Stall stops the reading until resume is called or the test ends.
func (l *LogPipe) Stall() (resume func()) {
	l.stalled.Lock()
	resume = sync.OnceFunc(l.stalled.Unlock)
	l.tb.Cleanup(resume)
	return resume
}

type stallingWriter struct{ *LogPipe }

func (w stallingWriter) Write(p []byte) (int, error) {
	w.stalled.Lock()
	defer w.stalled.Unlock()
	return w.Output.Write(p)
}
