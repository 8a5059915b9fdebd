//go:build load && linux

package gateway

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// capped returns a program that runs bin with the documented pod's 512 MiB. The kernel
// refuses it more, and Go then ends it. Mapped memory counts, so this is stricter than a pod.
func capped(t *testing.T, bin string) string {
	script := rig.WriteFile(t, "capped", fmt.Appendf(nil, "#!/bin/sh\nulimit -d %d && exec %q \"$@\"\n", 512<<10, bin))
	require.NoError(t, os.Chmod(script, 0o700))
	return script
}

// A sealedTask has started through a gateway.
type sealedTask struct {
	url, envelope string
	client        *http.Client
}

func startTask(t *testing.T, g *running) sealedTask {
	id := uuid.NewString()
	task := sealedTask{url: "http://" + g.addr + "/execution/task-instances/" + id, client: &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 1000}}}
	t.Cleanup(task.client.CloseIdleConnections)
	token := testkit.Sign(testkit.Key("RS256"), testkit.Claims(time.Now(), map[string]any{"sub": id, "exp": time.Now().Add(time.Hour).Unix()}))
	task.envelope = rig.Send(http.MethodPatch, task.url+"/run", token, "{}").Header.Get("Refreshed-API-Token")
	require.NotEmpty(t, task.envelope)
	return task
}

// call returns the status, or 0 if the gateway closed the connection on a body that it had refused.
func (task sealedTask) call(method, action string, body []byte) int {
	req := testkit.Must(http.NewRequest(method, task.url+action, bytes.NewReader(body)))
	req.Header.Set("Authorization", "Bearer "+task.envelope)
	resp, err := task.client.Do(req)
	if err != nil {
		return 0
	}
	defer resp.Body.Close()
	_, _ = io.Copy(io.Discard, resp.Body)
	return resp.StatusCode
}

// filled returns a body of 16 MiB in which item repeats.
func filled(before, item, after string) []byte {
	body := before + strings.Repeat(item, (16<<20-len(before)-len(after))/len(item)) + after
	return []byte(body + strings.Repeat(" ", 16<<20-len(body)))
}

func TestFloodsLeaveOtherTasksServedIn512MiB(t *testing.T) {
	const run = `{"dag_run": {"dag_id": "etl", "run_id": "r1", "conf": {"text": "%s"}}}`
	largestRun := fmt.Appendf(nil, run, strings.Repeat("x", 64<<20-len(run)))
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		switch {
		case r.URL.RawQuery == "largest":
			w.Header().Set("Content-Length", strconv.Itoa(len(largestRun)))
			_, _ = w.Write(largestRun)
		case strings.HasSuffix(r.URL.Path, "/run"):
			fmt.Fprintf(w, run, "")
		case strings.HasSuffix(r.URL.Path, "/heartbeat"):
			w.WriteHeader(http.StatusNoContent)
		default:
			time.Sleep(200 * time.Millisecond) // A busy Airflow, so that what the gateway holds adds up.
		}
	}))
	defer airflow.Close()
	bin := capped(t, rig.Build(t, "examples/gateway"))
	largest := [][]byte{
		filled(`{"state": "success", "rendered_map_index": "`, "x", `"}`),
		filled(`{"state": "success", "task_outlets": [`, `{"name":""},`, `{"name":""}]}`),
		filled(`{"state": "awaiting_input", "next_kwargs": {"a": [`, "0,", "0]}}"),
	}

	for name, c := range map[string]struct {
		tasks, atOnce, rounds int
		call                  func(task sealedTask, n int) int
	}{
		"100 tasks send the largest bodies": {100, 2, 3, func(task sealedTask, n int) int {
			return task.call(http.MethodPatch, "/state", largest[n%len(largest)])
		}},
		"100 tasks ask for the largest answers": {100, 1, 1, func(task sealedTask, _ int) int {
			return task.call(http.MethodPatch, "/run?largest", nil)
		}},
		"one task floods": {1, 1000, 20, func(task sealedTask, n int) int {
			switch n % 20 {
			case 0:
				return task.call(http.MethodPatch, "/state", largest[0])
			case 1, 2:
				return task.call(http.MethodGet, "/invented/"+strconv.Itoa(n), nil)
			}
			return task.call(http.MethodPut, "/rtif", []byte("{}"))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			began := time.Now()
			g := start(t, bin, nil, "-upstream", airflow.URL, "-seal-key", rig.WriteFile(t, "seal.key", []byte(testkit.Secret)))
			var floods, quiet sync.WaitGroup
			var over atomic.Bool
			var beats, served, putOff atomic.Int64
			for range 4 {
				task := startTask(t, g)
				quiet.Go(func() {
					for !over.Load() && assert.Equal(t, http.StatusNoContent, task.call(http.MethodPut, "/heartbeat", []byte(heartbeatBody))) {
						beats.Add(1)
						time.Sleep(10 * time.Millisecond)
					}
					assert.Equal(t, http.StatusOK, task.call(http.MethodPatch, "/state", []byte(`{"state": "success"}`)))
				})
			}

			tasks := make([]sealedTask, c.tasks)
			for i := range tasks {
				tasks[i] = startTask(t, g)
			}
			beats.Store(0)
			for i := range c.tasks * c.atOnce {
				floods.Go(func() {
					for round := range c.rounds {
						switch status := c.call(tasks[i%c.tasks], i+round); status {
						case http.StatusOK:
							served.Add(1)
						case http.StatusServiceUnavailable, 0:
							putOff.Add(1)
						default:
							assert.Equal(t, http.StatusForbidden, status)
						}
					}
				})
			}
			floods.Wait()
			over.Store(true)
			quiet.Wait()

			lines := strings.Count(g.Output.String(), "\n")
			t.Logf("%d calls served and %d put off, beside %d heartbeats; %d lines of log", served.Load(), putOff.Load(), beats.Load(), lines)
			assert.Positive(t, served.Load())
			assert.Positive(t, putOff.Load(), "the flood must reach a bound")
			assert.Positive(t, beats.Load())
			assert.Less(t, lines, 2200*int(1+time.Since(began)/(10*time.Second)))
			assert.Less(t, g.peakMiB(t), 512)
			assert.Equal(t, http.StatusOK, c.call(tasks[0], 0), "a retry works once the flood is over")
		})
	}
}
