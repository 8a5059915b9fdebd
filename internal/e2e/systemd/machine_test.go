//go:build systemd && release && linux

package systemd

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// A machine is a container whose first process is systemd. It borrows this
// machine's /usr to read, and has an /etc of its own, so it starts no other service.
type machine struct {
	t      *testing.T
	root   string
	nspawn *rig.Process
	init   string // the id of systemd, as this machine sees it
}

func boot(t *testing.T) *machine {
	t.Helper()
	require.Zero(t, os.Geteuid(), "systemd-nspawn needs root")
	_, err := exec.LookPath("systemd-nspawn")
	require.NoError(t, err, "on Debian: apt-get install systemd-container")

	m := &machine{t: t, root: t.TempDir()}
	require.NoError(t, os.Chmod(m.root, 0o755))
	for _, name := range []string{"bin", "lib", "lib64", "sbin"} {
		require.NoError(t, os.Symlink("usr/"+name, filepath.Join(m.root, name)))
	}
	require.NoError(t, os.Mkdir(filepath.Join(m.root, "usr"), 0o755))
	m.write("/etc/os-release", "ID=test\n")
	m.write("/etc/machine-id", strings.Repeat("a", 32)+"\n") // Without one, a first boot would enable every unit.
	m.write("/etc/passwd", "root:x:0:0::/root:/bin/sh\n")
	m.write("/etc/group", "root:x:0:\n")
	m.write("/etc/systemd/journald.conf", "[Journal]\nRateLimitBurst=100\nRateLimitIntervalSec=1h\n") // so that a short test exceeds it

	cmd := rig.Command(t, "systemd-nspawn", "--boot", "--directory", m.root, "--machine", fmt.Sprint("execauth-", os.Getpid()),
		"--bind-ro=/usr", "--tmpfs=/usr/local/bin", "--private-network", "--register=no", "--keep-unit", "--link-journal=no", "--resolv-conf=off", "--timezone=off")
	m.nspawn = rig.Start(t, cmd)
	m.await(func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", cmd.Process.Pid))
		m.init = strings.TrimSpace(string(children))
		name, _ := os.ReadFile("/proc/" + m.init + "/comm")
		return string(name) == "systemd\n" && m.command("systemctl is-active --quiet multi-user.target").Run() == nil
	})
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.command("journalctl --lines 60").CombinedOutput()
			t.Logf("the journal:\n%s", journal)
		}
	})
	return m
}

func (m *machine) await(ready func() bool) {
	m.t.Helper()
	m.nspawn.Await(m.t, ready)
}

// write replaces a file by renaming a finished one over it.
func (m *machine) write(path, content string) {
	m.t.Helper()
	path = filepath.Join(m.root, path)
	require.NoError(m.t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(m.t, os.WriteFile(path+".new", []byte(content), 0o644))
	require.NoError(m.t, os.Rename(path+".new", path))
}

func (m *machine) command(script string) *exec.Cmd {
	cmd := exec.Command("nsenter", "--target", m.init, "--all", "/bin/sh", "-ec", script)
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/bin:/usr/sbin"}
	return cmd
}

// run runs a shell's script as the machine's root, and returns its standard output.
func (m *machine) run(script string) string {
	m.t.Helper()
	return strings.TrimSpace(rig.Run(m.t, m.command(script)))
}

// onLoopback returns the socket that open makes, in the machine's network.
func onLoopback[T any](m *machine, open func() (T, error)) (socket T, err error) {
	network, err := os.Open("/proc/" + m.init + "/ns/net")
	if err != nil {
		return socket, err
	}
	defer network.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // It is never unlocked, so the thread ends here.
		if err = unix.Setns(int(network.Fd()), unix.CLONE_NEWNET); err == nil {
			socket, err = open()
		}
	}()
	<-done
	return socket, err
}

func (m *machine) listen(addr string) net.Listener {
	return testkit.Must(onLoopback(m, func() (net.Listener, error) { return net.Listen("tcp", addr) }))
}

func (m *machine) dial(_ context.Context, network, addr string) (net.Conn, error) {
	return onLoopback(m, func() (net.Conn, error) { return net.Dial(network, addr) })
}
