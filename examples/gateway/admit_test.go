package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// A slowRig is a mock Airflow in memory and sealing gateways, on a fake clock. Every task is of the Dag etl.
type slowRig struct {
	t       *testing.T
	tokens  *tokentest.Issuer
	keyFile string
	policy  atomic.Pointer[policy.Policy]
	log     logBuffer
	tasks   atomic.Int32

	delay                 atomic.Int64 // of each answer
	bundle                atomic.Value // "" gives 503
	frozenLookUps         atomic.Int32 // how many of the next look-ups are not answered
	calls, lookUps, reads atomic.Int32
}

const (
	unpinned = `dags: {etl: {grants: {"connections:read": [pg]}}}`
	pinned   = `dags: {etl: {bundle: main, grants: {"connections:read": [pg]}}}`
	tied     = `dags: {etl: {bundle: main, workers: [finance], grants: {"connections:read": [pg]}}}`
)

func withSlowRig(t *testing.T, delay time.Duration, policyText string, test func(*testing.T, *slowRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &slowRig{t: t, tokens: tokentest.New(t, tokentest.WithSecret(strings.Repeat("s", 64))), keyFile: filepath.Join(t.TempDir(), "seal.key")}
		require.NoError(t, os.WriteFile(r.keyFile, []byte(strings.Repeat("k", 32)), 0o600))
		r.policy.Store(parse(policyText))
		r.delay.Store(int64(delay))
		r.bundle.Store("main")
		t.Cleanup(func() { time.Sleep(time.Hour) }) // Connections and look-ups end.
		test(t, r)
	})
}

// A servingGateway is a gateway and the handler that workers meet.
type servingGateway struct {
	*gateway
	http.Handler
}

func (r *slowRig) newGateway() servingGateway {
	g := newTestGateway(options{sealKeys: []string{r.keyFile}}, r.tokens.Validator, r.policy.Load, slog.New(slog.NewTextHandler(&r.log, nil)))
	withUpstreams("http://127.0.0.1")(g)
	g.upstreams.Dial = func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go r.serve(far)
		return near, nil
	}
	require.NoError(r.t, g.startSealing())
	return servingGateway{g, g.metrics.countAnswers(must(g.api()))}
}

func (r *slowRig) serve(conn net.Conn) {
	defer conn.Close()
	for requests := bufio.NewReader(conn); ; {
		req, err := http.ReadRequest(requests)
		if err != nil {
			return
		}
		r.calls.Add(1)
		answer, delay := httptest.NewRecorder(), time.Duration(r.delay.Load())
		switch path := req.URL.Path; {
		case path == "/execution/dags/etl":
			if r.lookUps.Add(1); r.frozenLookUps.Add(-1) >= 0 {
				delay = 10 * time.Minute
			}
			if r.bundle.Load() == "" {
				answer.WriteHeader(http.StatusServiceUnavailable)
			}
			fmt.Fprintf(answer, `{"bundle_name": %q}`, r.bundle.Load())
		case strings.HasSuffix(path, "/run"):
			answer.Header().Set(refreshedHeader, r.tokens.Token(tiToken.Claims{Subject: filepath.Base(filepath.Dir(path))}))
			_, _ = io.WriteString(answer, `{"dag_run": {"dag_id": "etl", "run_id": "r1"}}`)
		case strings.HasSuffix(path, "/heartbeat"):
			answer.WriteHeader(http.StatusNoContent)
		default:
			r.reads.Add(1)
		}
		time.Sleep(delay)
		resp := answer.Result()
		resp.ContentLength = int64(answer.Body.Len())
		_ = resp.Write(conn)
		_ = resp.Body.Close()
	}
}

// A slowTask calls as the Task SDK does, with the shortest of its waits.
type slowTask struct {
	at             http.Handler
	id, credential string
	timeout        time.Duration
	worker         *tls.ConnectionState
	try            int
}

func (r *slowRig) newTask(at http.Handler) *slowTask {
	id := fmt.Sprintf("0190a1b2-0000-7000-8000-%012d", r.tasks.Add(1))
	return &slowTask{at: at, id: id, credential: r.tokens.Token(tiToken.Claims{Subject: id, Scope: tiToken.ScopeWorkload}), timeout: 5 * time.Second}
}

// call returns the status of the last try, which is 0 if the worker gave up.
func (k *slowTask) call(method, path string) (status int) {
	for k.try = 1; ; k.try++ {
		ctx, leave := context.WithCancel(context.Background())
		stayed := time.AfterFunc(k.timeout, leave).Stop
		req, answer := httptest.NewRequestWithContext(ctx, method, "/execution"+path, nil), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+k.credential)
		req.TLS = k.worker
		k.at.ServeHTTP(answer, req)
		if status = 0; stayed() {
			status = answer.Code
			if fresh := answer.Header().Get(refreshedHeader); fresh != "" {
				k.credential = fresh
			}
		}
		if status != 0 && status < http.StatusInternalServerError || k.try == 5 {
			return status
		}
		time.Sleep(time.Second)
	}
}

// tries returns how many the last call took.
func (k *slowTask) tries() int { return k.try }

func (k *slowTask) start() int { return k.call(http.MethodPatch, "/task-instances/"+k.id+"/run") }
func (k *slowTask) beat() int  { return k.call(http.MethodPut, "/task-instances/"+k.id+"/heartbeat") }
func (k *slowTask) read() int  { return k.call(http.MethodGet, "/connections/pg") }

const startedFromMain = `msg="dag use" record_version=3 dag=etl bundle=main outcome=started`

func TestAStartFitsInTheWorkersTimeWheneverAirflowsAnswerDoes(t *testing.T) {
	for _, text := range []string{unpinned, pinned} {
		for _, delay := range []time.Duration{time.Millisecond, 1900 * time.Millisecond, 2100 * time.Millisecond, 3 * time.Second, 4900 * time.Millisecond} {
			for _, elsewhere := range []bool{false, true} {
				withSlowRig(t, delay, text, func(t *testing.T, r *slowRig) {
					task := r.newTask(r.newGateway())
					assert.Equal(t, []int{200, 1}, []int{task.start(), task.tries()}, "%s, %s", text, delay)
					if elsewhere {
						task.at = r.newGateway()
					}
					assert.Equal(t, http.StatusOK, task.read(), "%s, %s", text, delay)
					assert.EqualValues(t, 1, r.reads.Load(), "Airflow gets no call that its worker will repeat")
					time.Sleep(time.Minute)
					assert.Contains(t, r.log.String(), startedFromMain)
					assert.Equal(t, 1, strings.Count(r.log.String(), "outcome=started"))
				})
			}
		}
	}
}

func TestAPatientWorkerOutlastsAVerySlowAirflow(t *testing.T) {
	withSlowRig(t, 15*time.Second, pinned, func(t *testing.T, r *slowRig) {
		task := r.newTask(r.newGateway())
		task.timeout = 30 * time.Second
		assert.Equal(t, []int{200, 200}, []int{task.start(), task.read()})
	})
}

func TestALookUpThatMeetsAFrozenServerCostsNoTask(t *testing.T) {
	for _, text := range []string{unpinned, pinned} {
		withSlowRig(t, time.Millisecond, text, func(t *testing.T, r *slowRig) {
			r.frozenLookUps.Store(1)
			g := r.newGateway()
			task := r.newTask(g)
			assert.Equal(t, []int{200, 1, 200}, []int{task.start(), task.tries(), task.read()}, text)
			before := time.Now()
			assert.Equal(t, http.StatusOK, r.newTask(g).start())
			assert.Less(t, time.Since(before), time.Second, "the next task does not wait for that look-up")
		})
	}
}

func TestTasksOfADagShareLookUps(t *testing.T) {
	startAll := func(r *slowRig, apart time.Duration) {
		g := r.newGateway()
		var tasks sync.WaitGroup
		for range 100 {
			task := r.newTask(g)
			tasks.Go(func() { assert.Equal(r.t, http.StatusOK, task.start()) })
			time.Sleep(apart)
		}
		tasks.Wait()
	}
	for _, c := range []struct {
		policy, bundle string
		delay, apart   time.Duration
		lookUps        int
	}{
		{unpinned, "main", time.Millisecond, 0, 1},
		{unpinned, "main", time.Millisecond, 500 * time.Millisecond, 1},
		{unpinned, "main", time.Millisecond, 2 * time.Second, 4},
		{unpinned, "", time.Millisecond, 500 * time.Millisecond, 2},
		{pinned, "main", time.Millisecond, 0, 1},
		{pinned, "main", time.Second, 90 * time.Millisecond, 9},
		{pinned, "main", time.Millisecond, time.Second, 100}, // An entry that names a bundle takes no answer from before the call to /run.
	} {
		withSlowRig(t, c.delay, c.policy, func(t *testing.T, r *slowRig) {
			r.bundle.Store(c.bundle)
			startAll(r, c.apart)
			assert.Equal(t, []int{c.lookUps, 100 + c.lookUps}, []int{int(r.lookUps.Load()), int(r.calls.Load())}, "%+v", c)
		})
	}
}

func TestATaskOfAnotherBundleGainsNothingHoweverSlowAirflowIs(t *testing.T) {
	for _, delay := range []time.Duration{time.Millisecond, 3 * time.Second} {
		withSlowRig(t, delay, pinned, func(t *testing.T, r *slowRig) {
			g := r.newGateway()
			own, other := r.newTask(g), r.newTask(g)
			require.Equal(t, []int{200, 204}, []int{own.start(), own.beat()})
			r.bundle.Store("other")
			assert.Equal(t, []int{200, 403, 204}, []int{other.start(), other.read(), other.beat()}, delay)

			r.bundle.Store("main")
			require.Equal(t, http.StatusOK, r.newTask(g).start())
			time.Sleep(time.Minute)
			assert.Equal(t, []int{200, 403}, []int{own.read(), other.read()}, "each has its own bundle sealed, after %s", delay)
		})
	}
}

func TestATaskWhoseLookUpHangsTakesNoEarlierTasksBundle(t *testing.T) {
	withSlowRig(t, time.Millisecond, pinned, func(t *testing.T, r *slowRig) {
		g := r.newGateway()
		require.Equal(t, http.StatusOK, r.newTask(g).start())
		r.bundle.Store("other")
		time.Sleep(2 * time.Second)
		r.frozenLookUps.Store(1)
		other := r.newTask(g)
		assert.Equal(t, []int{200, 403}, []int{other.start(), other.read()})
	})
}

func TestAHeartbeatDoesNotWaitForTheBundle(t *testing.T) {
	withSlowRig(t, time.Millisecond, pinned, func(t *testing.T, r *slowRig) {
		r.frozenLookUps.Store(100)
		task := r.newTask(r.newGateway())
		assert.Equal(t, []int{200, 204, 1, 503}, []int{task.start(), task.beat(), task.tries(), task.read()})
	})
}

func TestAnEnvelopeWithNoBundleGetsOneOnlyInItsFirstMinutes(t *testing.T) {
	withSlowRig(t, 3*time.Second, pinned, func(t *testing.T, r *slowRig) {
		task := r.newTask(r.newGateway())
		require.Equal(t, http.StatusOK, task.start())
		time.Sleep(4 * time.Minute)
		assert.Equal(t, http.StatusOK, task.read())
		time.Sleep(time.Minute)
		assert.Equal(t, http.StatusForbidden, task.read())
	})
}

func TestARunningTaskKeepsWorkingWhenThePolicyFirstNamesItsBundle(t *testing.T) {
	for name, c := range map[string]struct {
		delay   time.Duration
		atFirst string
	}{"quick": {time.Millisecond, "main"}, "slow": {3 * time.Second, "main"}, "failing at first": {time.Millisecond, ""}} {
		withSlowRig(t, c.delay, unpinned, func(t *testing.T, r *slowRig) {
			r.bundle.Store(c.atFirst)
			task := r.newTask(r.newGateway())
			require.Equal(t, http.StatusOK, task.start())
			r.bundle.Store("main")
			for range 100 {
				require.Equal(t, []int{204, 1}, []int{task.beat(), task.tries()})
				time.Sleep(5 * time.Second)
			}
			assert.LessOrEqual(t, r.lookUps.Load(), int32(3), name)
			r.policy.Store(parse(pinned))
			task.at = r.newGateway()
			assert.Equal(t, http.StatusOK, task.read(), name)
		})
	}
}

func workerNamed(name string) *tls.ConnectionState {
	chain := []*x509.Certificate{{Raw: []byte(name), DNSNames: []string{name}}}
	return &tls.ConnectionState{PeerCertificates: chain, VerifiedChains: [][]*x509.Certificate{chain}}
}

func TestAWorkerThatOnlyTheBundleRefusesGetsNoAnswerMeanwhile(t *testing.T) {
	withSlowRig(t, 3*time.Second, tied, func(t *testing.T, r *slowRig) {
		r.policy.Store(must(policy.Parse(
			policy.File{Name: "finance.yaml", Data: []byte("reserve: {connections: [pg]}\n" + tied)},
			policy.File{Name: "web.yaml", Data: []byte("dags: {etl: {workers: [web]}}")},
		)))
		task := r.newTask(r.newGateway())
		task.worker = workerNamed("web")
		assert.Equal(t, http.StatusForbidden, task.start())
	})
}

func TestAWorkerThatOnlyTheBundleAdmitsWaitsForIt(t *testing.T) {
	for name, c := range map[string]struct {
		worker, bundle string
		status         int
	}{"its own": {"finance", "main", 200}, "another worker": {"web", "main", 403}, "another bundle": {"finance", "other", 403}} {
		for _, delay := range []time.Duration{3 * time.Second, 4900 * time.Millisecond} {
			withSlowRig(t, delay, tied, func(t *testing.T, r *slowRig) {
				r.bundle.Store(c.bundle)
				task := r.newTask(r.newGateway())
				task.worker = workerNamed(c.worker)
				assert.Equal(t, []int{c.status, 2, 1}, []int{task.start(), task.tries(), int(r.lookUps.Load())}, name)
				assert.Equal(t, c.status == http.StatusOK, strings.Contains(r.log.String(), "outcome=started"), name)
			})
		}
	}
}

func TestAStartThatWasPutOffKeepsItsFirstTryOnceAndForAMinute(t *testing.T) {
	first, putOff := time.Now(), newPutOffStarts()
	soon, late := first.Add(time.Minute), first.Add(time.Minute+1)
	putOff.add(idA, first)
	assert.Equal(t, []time.Time{soon, first, soon}, []time.Time{putOff.take(idB, soon), putOff.take(idA, soon), putOff.take(idA, soon)})
	putOff.add(idA, first)
	assert.Equal(t, late, putOff.take(idA, late))
}

func TestAStartWhoseWorkerHasLeftIsNoStart(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"before Airflow's answer": time.Second, "during the look-up": 2500 * time.Millisecond} {
		withSlowRig(t, 2*time.Second-time.Millisecond, unpinned, func(t *testing.T, r *slowRig) {
			r.frozenLookUps.Store(100)
			g := r.newGateway()
			task := r.newTask(g)
			task.timeout = timeout
			require.Zero(t, task.start(), name)
			time.Sleep(10 * time.Minute)
			assert.NotContains(t, r.log.String(), "outcome=started", name)
			metrics := (&rig{gateway: g.gateway, t: t}).page("/metrics").Body.String()
			assert.Contains(t, metrics, `execauth_responses_total{code="499",route="/execution/task-instances/{task_instance_id}/run"} 5`, name)
		})
	}
}
