package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

// A script is a server without a network. It notes each call, and answers with its statuses and then with 204.
type script struct {
	statuses []int
	calls    []string
}

func (s *script) RoundTrip(r *http.Request) (*http.Response, error) {
	var body struct{ State string }
	if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
		return nil, err
	}
	s.calls = append(s.calls, strings.TrimSpace(path.Base(r.URL.Path)+" "+body.State))
	answer := httptest.NewRecorder()
	answer.Code = http.StatusNoContent
	if len(s.statuses) > 0 {
		answer.Code, s.statuses = s.statuses[0], s.statuses[1:]
	}
	return answer.Result(), nil
}

func TestTheWorkerReportsWhatBecameOfItsTask(t *testing.T) {
	for name, c := range map[string]struct {
		statuses   []int
		stopAfter  time.Duration
		calls, err string
	}{
		"success":             {nil, time.Hour, "run running, heartbeat, heartbeat, state success", "<nil>"},
		"a 503 is retried":    {[]int{503}, time.Hour, "run running, run running, heartbeat, heartbeat, state success", "<nil>"},
		"a 403 is not":        {[]int{200, 403}, time.Hour, "run running, heartbeat", "403 Forbidden"},
		"retries end":         {[]int{500, 500, 500, 500, 500, 500}, time.Hour, strings.Repeat("run running, ", 5) + "run running", "500"},
		"a signal is failure": {nil, 7 * time.Second, "run running, heartbeat, state failed", "deadline exceeded"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), c.stopAfter)
				defer cancel()
				server := &script{statuses: c.statuses}
				err := task{client: &http.Client{Transport: server}, url: "http://127.0.0.1/task"}.execute(ctx, 12*time.Second, 5*time.Second)
				assert.Contains(t, fmt.Sprint(err), c.err)
				assert.Equal(t, c.calls, strings.Join(server.calls, ", "))
			})
		})
	}
}
