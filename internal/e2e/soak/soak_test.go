//go:build soak

package soak

import (
	"flag"
	"io"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/reissue/worker"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

var cycles = flag.Int("cycles", 3, "how often to rotate the key, lose the JWKS and restart a server; 3 to 100")

const (
	workers       = 1000
	roundsInCycle = 16
	roundSeconds  = 10
)

type task struct {
	id        string
	transport *worker.Transport
}

// A balancer sends a call to the servers in turn until one gives a verdict.
type balancer struct {
	d              *deployment
	base           *http.Transport
	turn           atomic.Int64
	retried, blind atomic.Int64 // after no answer, and after a 503
}

func (b *balancer) RoundTrip(req *http.Request) (*http.Response, error) {
	first := b.turn.Add(1)
	for try := range int64(6) {
		out := req.Clone(req.Context())
		out.URL.Host = b.d.servers[(first+try)%2].addr
		switch resp, err := b.base.RoundTrip(out); {
		case err != nil:
			b.retried.Add(1)
		case resp.StatusCode == http.StatusServiceUnavailable:
			b.blind.Add(1)
			discard(resp)
		default:
			return resp, nil
		}
	}
	return &http.Response{StatusCode: http.StatusServiceUnavailable, Body: http.NoBody}, nil
}

func discard(resp *http.Response) {
	_, _ = io.Copy(io.Discard, resp.Body)
	_ = resp.Body.Close()
}

func put(transport http.RoundTripper, path, token string) int {
	req := testkit.Must(http.NewRequest(http.MethodPut, "http://api/"+path, nil))
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return 0
	}
	discard(resp)
	return resp.StatusCode
}

func heapMiB() float64 {
	runtime.GC()
	runtime.GC() // The second empties sync.Pools.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}

func TestSoak(t *testing.T) {
	require.True(t, *cycles >= 3 && *cycles <= 100, "-cycles must be 3 to 100")
	defer goleak.VerifyNone(t)
	current, withdrawn := testkit.Key("EdDSA"), testkit.Key("EdDSA")
	d := newDeployment(t, current)
	defer d.close()
	lb := &balancer{d: d, base: &http.Transport{MaxConnsPerHost: 100, MaxIdleConnsPerHost: 100}}
	defer lb.base.CloseIdleConnections()

	scheduler, tasks := testkit.Must(tiToken.NewGenerator(d.config())), make([]task, workers)
	for i := range tasks {
		id := uuid.NewString()
		token := testkit.Must(scheduler.Generate(tiToken.Claims{Subject: id, Scope: tiToken.ScopeWorkload}))
		tasks[i] = task{id, testkit.Must(worker.NewTransport("http://api", token, lb))}
		require.Equal(t, http.StatusNoContent, put(tasks[i].transport, id+"/run", ""))
	}

	var valid, invalid atomic.Int64
	var heap []float64
	for cycle := range *cycles {
		next := testkit.Key("EdDSA")
		// Each event happens amid the calls of its round.
		events := map[int]func(){
			0:  func() { d.publish(current, next) },
			1:  func() { assert.NoError(t, d.signing.Replace(next)) },
			2:  func() { d.outage.Store(true) },
			4:  func() { d.servers[cycle%2].stop() },
			5:  func() { d.start(d.servers[cycle%2]) }, // with no keys to be had
			7:  func() { d.outage.Store(false) },
			10: func() { d.publish(next) },
		}
		for round := range roundsInCycle {
			bad := badTokens(d, next, withdrawn)
			var calls sync.WaitGroup
			for i, task := range tasks {
				calls.Go(func() {
					valid.Add(1)
					assert.Equal(t, http.StatusNoContent, put(task.transport, task.id+"/heartbeat", ""), "cycle %d, round %d", cycle, round)
					if i%10 == 0 {
						invalid.Add(2)
						assert.Equal(t, http.StatusForbidden, put(task.transport, tasks[i+1].id+"/heartbeat", ""))
						assert.Contains(t, []int{http.StatusForbidden, http.StatusServiceUnavailable}, put(lb, testkit.A+"/heartbeat", bad[i/10%len(bad)]))
					}
				})
				if event := events[round]; event != nil && i == workers/2 {
					event()
				}
			}
			calls.Wait()
			if round == 10 {
				withdrawn = current
			}
			require.False(t, t.Failed())
			d.elapsed.Add(roundSeconds)
		}
		current, heap = next, append(heap, heapMiB())
	}

	t.Logf("%d valid and %d invalid calls; %d retries after no answer and %d after 503; heap after each cycle, MiB: %.1f",
		valid.Load(), invalid.Load(), lb.retried.Load(), lb.blind.Load(), heap)
	assert.Positive(t, lb.retried.Load(), "the restart must be felt")
	assert.Positive(t, lb.blind.Load(), "the outage must be felt")
	assert.Less(t, heap[len(heap)-1], heap[0]+2, "the heap must stay flat")
}

// badTokens are for task A, and each wrong in one way.
func badTokens(d *deployment, trusted, withdrawn *keys.Key) []string {
	claims := func(changes map[string]any) map[string]any { return testkit.Claims(d.now(), changes) }
	return []string{
		testkit.Sign(withdrawn, claims(nil)),
		testkit.Sign(testkit.Key("EdDSA"), claims(nil)),
		testkit.Sign(testkit.Key("EdDSA").WithID(trusted.ID()), claims(nil)),
		testkit.Sign(trusted, claims(map[string]any{"exp": d.now().Unix() - 10})),
		testkit.Sign(trusted, claims(map[string]any{"aud": "apache-airflow"})),
		testkit.Sign(trusted, claims(map[string]any{"scope": "workload"})),
	}
}
