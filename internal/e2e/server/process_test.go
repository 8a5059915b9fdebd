//go:build unix

package server

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

const (
	secretVariable = "AIRFLOW__API_AUTH__JWT_SECRET=" + testkit.Secret
	password       = "correct horse"
)

type claims = map[string]any

func taskToken(changes claims) string {
	return testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), changes))
}

func status(url, token string) int {
	return rig.Send(http.MethodGet, url+"/api/v2/me", token, "").Status
}

func logout(url, token string) int {
	return rig.Send(http.MethodGet, url+"/api/v2/auth/logout", token, "").Status
}

func command(t *testing.T, program string, env []string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := rig.Command(t, program, append([]string{"-data", "../../../examples/server/testdata/data.json"}, args...)...)
	cmd.Env = append(append(cmd.Env, secretVariable), env...)
	return cmd
}

func TestTheProgram(t *testing.T) {
	program := rig.Build(t, "examples/server")

	t.Run("with no key it warns, suggests a call that works, and ends cleanly", func(t *testing.T) {
		server, url := rig.StartServer(t, rig.Command(t, program))
		call := regexp.MustCompile(`curl -i -H "@(.+)" (\S+)`)
		server.Await(t, func() bool { return call.MatchString(server.Output.String()) })
		found := call.FindStringSubmatch(server.Output.String())
		name, value, _ := strings.Cut(strings.TrimSpace(string(testkit.Must(os.ReadFile(found[1])))), ": ")
		assert.Contains(t, rig.Send("GET", found[2], "", "", name, value).Body, `"value":"eu"`)
		assert.Equal(t, http.StatusOK, status(url, rig.Login(t, url, "ada", "demo")))

		require.NoError(t, server.Stop())
		assert.Regexp(t, "WARN.*random", server.Output.String())
		assert.NotContains(t, server.Output.String(), "eyJ")
		assert.NoFileExists(t, found[1])
	})

	t.Run("a bad setting ends it with its name", func(t *testing.T) {
		for want, cmd := range map[string]*exec.Cmd{
			"jwt_leeway":           command(t, program, []string{"AIRFLOW__API_AUTH__JWT_LEEWAY=ten"}),
			"jwt_private_key_path": command(t, program, []string{"AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH=missing.pem"}),
			"base_url is not":      command(t, program, []string{"AIRFLOW__API__BASE_URL=http://ada:hunter2@127.0.0.1:port/"}),
			"[api] base_url":       command(t, program, []string{"AIRFLOW__API__BASE_URL=localhost:8080"}),
			"-data":                command(t, program, nil, "-data", "missing.json"),
			"-addr":                command(t, program, nil, "-addr", "127.0.0.1"),
			"-db: want":            command(t, program, nil, "-db", "postgres://ada:hunter2@127.0.0.1:port/db"),
			"-db: failed":          command(t, program, nil, "-db", "postgres://ada:hunter2@"+rig.FreeAddr(t)+"/db"),
			"-db: dial":            command(t, program, nil, "-db", "mysql://ada:hunter2@"+rig.FreeAddr(t)+"/db"),
		} {
			server := rig.Start(t, cmd)
			assert.EqualError(t, server.Wait(time.Minute), "exit status 1", want)
			assert.Contains(t, server.Output.String(), want)
			assert.NotContains(t, server.Output.String(), "hunter2")
		}
	})

	t.Run("logouts in SQLite survive a kill", func(t *testing.T) {
		killDuringLogouts(t, program, filepath.Join(t.TempDir(), "odd name?.db"))
	})

	t.Run("examples/worker runs a task on it", func(t *testing.T) {
		worker := rig.Build(t, "examples/worker")
		server, url := rig.StartServer(t, command(t, program, nil, "-audit"))
		work := func(id string) *rig.Process {
			cmd := rig.Command(t, worker, "-server", url+"/execution", "-duration", "300ms", "-heartbeat", "20ms")
			cmd.Stdin = strings.NewReader(`{"token": "` + taskToken(claims{"scope": "workload"}) + `", "ti": {"id": "` + id + `"}}`)
			return rig.Start(t, cmd)
		}
		require.NoError(t, work(testkit.A).Wait(time.Minute))
		foreign := work(testkit.B)
		require.Error(t, foreign.Wait(time.Minute))
		assert.Contains(t, foreign.Output.String(), "403 Forbidden")

		require.NoError(t, server.Stop())
		assert.Regexp(t, `(?s)stage=exchange outcome=allowed.*task ended.*state=success`, server.Output.String())
	})
}

func killDuringLogouts(t *testing.T, program, dsn string) {
	t.Helper()
	server, url := rig.StartServer(t, command(t, program, nil, "-db", dsn))
	tokens := make([]string, 400)
	for i := range tokens {
		tokens[i] = rig.Login(t, url, "ada", password)
	}

	acknowledged := make([]bool, len(tokens))
	var count atomic.Int64
	var clients sync.WaitGroup
	for client := range 8 {
		clients.Go(func() {
			for i := client; i < len(tokens); i += 8 {
				if acknowledged[i] = logout(url, tokens[i]) == http.StatusTemporaryRedirect; acknowledged[i] && count.Add(1) == 50 {
					server.Kill()
				}
			}
		})
	}
	clients.Wait()
	require.GreaterOrEqual(t, count.Load(), int64(50))

	_, url = rig.StartServer(t, command(t, program, nil, "-db", dsn))
	stillValid := 0
	for i, token := range tokens {
		if got := status(url, token); acknowledged[i] {
			assert.Equal(t, http.StatusForbidden, got)
		} else if got == http.StatusOK {
			stillValid++
		}
	}
	assert.Positive(t, stillValid, "the kill must fall among the logouts")
}
