package execution_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/google/uuid"
	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
)

// A stalled server keeps each call that reaches its handler, until finish.
type stalled struct {
	*server
	done    chan struct{}
	chunked bool
}

func newStalled(t *testing.T, adjust ...func(*execution.Config)) *stalled {
	s := &stalled{server: newServer(t, "deny: {}", adjust...), done: make(chan struct{})}
	s.HandleAll(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-s.done }))
	t.Cleanup(s.finish)
	return s
}

func (s *stalled) finish() {
	close(s.done)
	synctest.Wait()
	s.done = make(chan struct{})
}

const inFlight = 0

// send makes calls of a task to a route of its own, and returns how many have each status.
func (s *stalled) send(calls int, task, method, action, body string) map[int]int {
	token, statuses := s.tokens.Token(tiToken.Claims{Subject: task}), make(chan int, calls)
	for range calls {
		go func() {
			req, rec := httptest.NewRequest(method, "/execution/task-instances/"+task+action, strings.NewReader(body)), httptest.NewRecorder()
			req.Header.Set("Authorization", "Bearer "+token)
			if s.chunked {
				req.ContentLength = -1
			}
			s.ServeHTTP(rec, req)
			statuses <- rec.Code
		}()
	}
	synctest.Wait()
	counts := map[int]int{}
	if len(statuses) < calls {
		counts[inFlight] = calls - len(statuses)
	}
	for range len(statuses) {
		counts[<-statuses]++
	}
	return counts
}

func TestAFloodOfCallsLeavesRoomForOtherTasks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStalled(t, withoutCallers)
		beat := func(calls int, task string) map[int]int { return s.send(calls, task, "PUT", "/heartbeat", "") }
		flooder := uuid.NewString()
		assert.Equal(t, map[int]int{inFlight: 64, 503: 36}, beat(100, flooder))
		assert.Contains(t, s.log.String(), "reason=overloaded")

		held := 64
		for range 40 {
			held += beat(64, uuid.NewString())[inFlight]
		}
		assert.Equal(t, 1024+25, held, "16 tasks fill half of the room, and each other gets one call")
		assert.Equal(t, map[int]int{inFlight: 1}, beat(1, uuid.NewString()))

		s.finish()
		assert.Equal(t, map[int]int{inFlight: 64}, beat(64, flooder))
	})
}

func TestLargeBodiesShareABudget(t *testing.T) {
	padded := func(size int) string { return `{"state": "success"}` + strings.Repeat(" ", size-20) }
	largest := padded(16 << 20)
	synctest.Test(t, func(t *testing.T) {
		s := newStalled(t, func(cfg *execution.Config) {
			cfg.ReportOnly = true // The bound holds on report too.
			cfg.CallerOf = func(r *http.Request) (policy.Caller, bool, error) {
				return policy.Caller{DagID: mux.Vars(r)["task_instance_id"]}, true, nil
			}
		})
		state := func(calls int, task, body string) map[int]int { return s.send(calls, task, "PATCH", "/state", body) }
		first := uuid.NewString()
		assert.Equal(t, map[int]int{inFlight: 1, 503: 31}, state(32, first, largest))
		held := 1
		for range 100 {
			held += state(1, uuid.NewString(), largest)[inFlight]
		}
		assert.Equal(t, 3, held)
		assert.Equal(t, map[int]int{inFlight: 1}, state(1, uuid.NewString(), padded(1<<20)))
		assert.Equal(t, map[int]int{inFlight: 1}, state(1, first, padded(100)))

		s.finish()
		assert.Equal(t, map[int]int{inFlight: 1}, state(1, first, largest))
	})
}

func TestTheTasksOfOneDagHaveOneShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, held := newStalled(t), 0
		for size := 16 << 20; size > 16<<10; size /= 2 {
			held += s.send(1, uuid.NewString(), "PATCH", "/state", "{}"+strings.Repeat(" ", size-2))[inFlight]
		}
		assert.Equal(t, 1, held)
	})
}

func TestAChunkedBodyCostsWhatItHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStalled(t)
		s.chunked = true
		assert.Equal(t, map[int]int{inFlight: 20}, s.send(20, uuid.NewString(), "PATCH", "/state", "{}"))
		assert.Equal(t, map[int]int{inFlight: 1}, s.send(1, uuid.NewString(), "PATCH", "/state", "{}"+strings.Repeat(" ", 100<<10)))
		s.chunked = false
		assert.Equal(t, map[int]int{inFlight: 1}, s.send(1, uuid.NewString(), "PATCH", "/state", "{}"+strings.Repeat(" ", 15<<20)))
	})
}

func TestCallersWithNoTokenCountAsOneTask(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, statuses := newStalled(t), make(chan int, 100)
		for range 100 {
			go func() { statuses <- call(s, "", "GET /execution/health/ping").Code }()
		}
		assert.Equal(t, map[int]int{inFlight: 1}, s.send(1, uuid.NewString(), "PUT", "/heartbeat", ""))
		assert.Len(t, statuses, 100-64)
		assert.Equal(t, http.StatusServiceUnavailable, <-statuses)
	})
}

func TestABodyOfUnknownLengthIsBoundedAndArrivesWhole(t *testing.T) {
	const body = `{"state": "success"}`
	tooLarge := body + strings.Repeat(" ", 16<<20)
	for _, c := range []struct {
		body       io.Reader
		reportOnly bool
		status     int
		arrived    int
	}{
		{strings.NewReader(body), false, 200, len(body)},
		{strings.NewReader(tooLarge), false, 403, 0},
		{strings.NewReader(tooLarge), true, 200, len(tooLarge)},
		{iotest.ErrReader(io.ErrUnexpectedEOF), false, 503, 0},
	} {
		s, arrived := newServer(t, "deny: {}", func(cfg *execution.Config) { cfg.ReportOnly = c.reportOnly }), int64(0)
		s.HandleAll(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { arrived, _ = io.Copy(io.Discard, r.Body) }))
		req, rec := httptest.NewRequest(http.MethodPatch, "/execution/task-instances/"+taskID+"/state", io.MultiReader(c.body)), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+s.tokens.Token(tiToken.Claims{Subject: taskID}))
		s.ServeHTTP(rec, req)
		assert.Equal(t, []int{c.status, c.arrived}, []int{rec.Code, int(arrived)})
	}
}
