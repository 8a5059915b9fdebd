//go:build soak

package soak

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

const (
	dags = 100

	// slowAnswer fits in a worker's 5 s once, and not twice.
	slowAnswer = 3 * time.Second
)

// dagOf returns the Dag of a task, which the end of its id gives.
func dagOf(id string) string { return "dag" + id[len(id)-2:] }

// A mockAirflow is two API servers and a JWKS. It serves whatever reaches it, and counts what should not have.
type mockAirflow struct {
	signing, published *keys.Ring
	gen                *tiToken.Generator
	servers            [2]*httptest.Server
	keyServer          *httptest.Server

	outage, failing atomic.Bool
	failedOnce      sync.Map // by task and path, while failing
	faults, wrong   atomic.Int64
	slow            atomic.Bool
	frozen          [2]sync.RWMutex // locked while that server answers nothing
}

func newMockAirflow(t *testing.T, key *keys.Key) *mockAirflow {
	a := &mockAirflow{signing: testkit.Must(keys.NewRing(key)), published: testkit.Must(keys.NewRing(key))}
	a.gen = testkit.Must(tiToken.NewGenerator(tiToken.Config{Key: a.signing}))
	a.keyServer = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if a.outage.Load() {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		keys.Handler(a.published).ServeHTTP(w, r)
	}))
	t.Cleanup(a.keyServer.Close)
	for i := range a.servers {
		a.servers[i] = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			a.frozen[i].RLock()
			a.frozen[i].RUnlock() //nolint:staticcheck // It only waits.
			if a.slow.Load() {
				time.Sleep(slowAnswer)
			}
			if r.URL.Path != "/execution/health" {
				a.ServeHTTP(w, r)
			}
		}))
		t.Cleanup(a.servers[i].Close)
	}
	return a
}

func (a *mockAirflow) freeze(t *testing.T, server int) (thaw func()) {
	a.frozen[server].Lock()
	thaw = sync.OnceFunc(a.frozen[server].Unlock)
	t.Cleanup(thaw)
	return thaw
}

func (a *mockAirflow) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header, claims := testkit.Peek(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
	id, path := claims["sub"].(string), strings.TrimPrefix(r.URL.Path, "/execution")
	if a.failing.Load() && dagOf(id) < "dag20" { // If every task retried at once, two cores could not carry the load.
		if _, again := a.failedOnce.LoadOrStore(id+path, true); !again {
			a.faults.Add(1)
			http.Error(w, "an exception", http.StatusInternalServerError)
			return
		}
	}

	renew := func() {
		w.Header().Set("Refreshed-API-Token", testkit.Must(a.gen.Generate(tiToken.Claims{Subject: id})))
	}
	switch path {
	case "/task-instances/" + id + "/run":
		renew()
		fmt.Fprintf(w, `{"dag_run": {"dag_id": %q, "run_id": "r1"}}`, dagOf(id))
	case "/task-instances/" + id + "/heartbeat":
		if header["kid"] != a.signing.SigningKey().ID() { // This stands for the passing of a token's lifetime.
			renew()
		}
		w.WriteHeader(http.StatusNoContent)
	case "/dags/" + dagOf(id):
		fmt.Fprint(w, `{"bundle_name": "main"}`)
	case "/task-instances/" + id + "/state", "/connections/" + dagOf(id), "/variables/temporary":
		w.WriteHeader(http.StatusNoContent)
	default:
		a.wrong.Add(1)
	}
}
