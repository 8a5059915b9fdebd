//go:build unix

package gateway

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

func TestNothingWaitsForTheLog(t *testing.T) {
	bin, token := rig.Build(t, "examples/gateway"), taskToken()
	airflow := httptest.NewServer(testkit.Status(http.StatusOK))
	defer airflow.Close()

	for name, breakLog := range map[string]func(*rig.LogPipe) (mend func()){
		"nobody reads":    (*rig.LogPipe).Stall,
		"the reader goes": func(log *rig.LogPipe) func() { log.Close(); return log.Open },
	} {
		t.Run(name, func(t *testing.T) {
			policy := rig.WriteFile(t, "policy.yaml", []byte("deny: {}"))
			g, log := startWithPipe(t, bin, "-upstream", airflow.URL, "-policy", policy, "-audit", "-log-format", "json")
			read := func(key string) int {
				return rig.Send(http.MethodGet, "http://"+g.addr+"/execution/variables/"+key, token, "").Status
			}
			call := func(times int) {
				for range times {
					require.Equal(t, http.StatusOK, read(strings.Repeat("k", 250)))
				}
			}

			mend := breakLog(log)
			for strings.Contains(g.metrics(), "\nexecauth_log_lines_lost_total 0\n") {
				call(500)
			}
			require.NoError(t, os.WriteFile(policy, []byte("deny: {variables: [password]}"), 0o600))
			require.NoError(t, g.process.Signal(syscall.SIGHUP))
			g.Await(t, func() bool { return read("password") == http.StatusForbidden })

			mend()
			g.awaitMetric(t, "execauth_log_queue_bytes 0")
			require.Equal(t, http.StatusOK, read("afterwards"))
			g.Await(t, func() bool { return strings.Contains(log.Output.String(), `"afterwards"`) })
			lost := 0
			for text := range strings.Lines(strings.Split(log.Output.String(), `"afterwards"`)[0]) {
				var line struct {
					Msg   string
					Count int
				}
				if strings.HasSuffix(text, "\n") && assert.NoError(t, json.Unmarshal([]byte(text), &line)) && line.Msg == "log lines lost" {
					lost += line.Count
				}
			}
			assert.Positive(t, lost)
			assert.Contains(t, g.metrics(), fmt.Sprintf("\nexecauth_log_lines_lost_total %d\n", lost))

			breakLog(log)
			call(1000) // That is more than a pipe holds.
			assert.NoError(t, g.Stop(), "SIGTERM ends it cleanly")
		})
	}
}
