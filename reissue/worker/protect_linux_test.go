package worker_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/reissue/worker"
)

const roleVariable = "EXECAUTH_TEST_ROLE"

// TestMain lets the test binary play a worker, which lives until its input ends.
func TestMain(m *testing.M) {
	role := os.Getenv(roleVariable)
	if role == "" {
		os.Exit(m.Run())
	}
	var err error
	if role == "protected" {
		err = worker.ProtectProcess()
	}
	fmt.Println(err)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// notAsRoot returns a command that runs as nobody if the test is root, who can read any process.
func notAsRoot(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = "/", []string{"LC_ALL=C"}
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	return cmd
}

func TestASiblingOfTheSameUserCannotReadAProtectedProcess(t *testing.T) {
	dir, err := os.MkdirTemp("", "execauth-protect-") // Another user cannot enter t.TempDir.
	require.NoError(t, err)
	defer os.RemoveAll(dir)
	program := filepath.Join(dir, "worker")
	require.NoError(t, os.WriteFile(program, testkit.Must(os.ReadFile(testkit.Must(os.Executable()))), 0o755))
	require.NoError(t, os.Chmod(dir, 0o755))
	require.NoError(t, os.Chmod(program, 0o755))

	for role, want := range map[string]string{"unprotected": roleVariable, "protected": "Permission denied"} {
		cmd := notAsRoot(program)
		cmd.Env = append(cmd.Env, roleVariable+"="+role)
		stdin, stdout := testkit.Must(cmd.StdinPipe()), testkit.Must(cmd.StdoutPipe())
		require.NoError(t, cmd.Start())
		ready, _ := bufio.NewReader(stdout).ReadString('\n')
		assert.Equal(t, "<nil>\n", ready)

		seen, _ := notAsRoot("cat", fmt.Sprintf("/proc/%d/environ", cmd.Process.Pid)).CombinedOutput()
		assert.Contains(t, string(seen), want, role)
		require.NoError(t, stdin.Close())
		require.NoError(t, cmd.Wait())
	}
}
