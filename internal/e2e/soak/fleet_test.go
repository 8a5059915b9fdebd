//go:build soak

package soak

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
)

// A fleet is workers behind a load balancer. Each has a connection of its own, and runs one task after another.
type fleet struct {
	t        *testing.T
	airflow  *mockAirflow
	gateways []*gateway
	interval time.Duration // between a worker's heartbeats

	beats                                       []atomic.Int64 // by worker
	tasks, calls, dials, retries, refused, lost atomic.Int64
	stop                                        func()
}

func startFleet(t *testing.T, airflow *mockAirflow, gateways []*gateway, size int) *fleet {
	f := &fleet{t: t, airflow: airflow, gateways: gateways, beats: make([]atomic.Int64, size)}
	f.interval = time.Duration(size) * 500 * time.Microsecond // For 10,000 workers, that is the Task SDK's 5 s.
	ctx, cancel := context.WithTimeout(t.Context(), 25*time.Minute)
	var running sync.WaitGroup
	running.Go(func() {
		for pause(ctx, 100*time.Millisecond) {
			for _, g := range gateways {
				g.ready.Store(rig.Send(http.MethodGet, "http://"+g.metricsAddr+"/readyz", "", "").Status == http.StatusOK)
			}
		}
	})
	for i := range size {
		running.Go(func() {
			client := &http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DialContext: f.dial}}
			defer client.CloseIdleConnections()
			for pause(ctx, rand.N(2*f.interval)) {
				f.runTask(ctx, client, &f.beats[i])
			}
		})
	}
	f.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
	})
	t.Cleanup(f.stop)
	return f
}

func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// dial is the load balancer.
func (f *fleet) dial(ctx context.Context, network, _ string) (net.Conn, error) {
	f.dials.Add(1)
	for _, i := range rand.Perm(len(f.gateways)) {
		if g := f.gateways[i]; g.ready.Load() {
			return new(net.Dialer).DialContext(ctx, network, g.addr)
		}
	}
	return nil, errors.New("no gateway is ready")
}

// runTask counts a task as lost if any of its own calls fails, even one heartbeat.
func (f *fleet) runTask(ctx context.Context, client *http.Client, beats *atomic.Int64) {
	id := fmt.Sprintf("0190a1b2-0000-7000-8000-%010d%02d", f.tasks.Add(1), rand.N(dags))
	token := testkit.Must(f.airflow.gen.Generate(tiToken.Claims{Subject: id, Scope: tiToken.ScopeWorkload}))
	must := func(method, path, body string) bool {
		reply := f.call(client, &token, method, path, body)
		if reply.Status != http.StatusOK && reply.Status != http.StatusNoContent {
			if f.lost.Add(1) <= 10 {
				f.t.Errorf("a task is lost: %s %s gave %d %s", method, path, reply.Status, reply.Body)
			}
			return false
		}
		return true
	}

	self := "/task-instances/" + id
	if !must(http.MethodPatch, self+"/run", "{}") || !must(http.MethodGet, "/connections/"+dagOf(id), "") {
		return
	}
	assert.Equal(f.t, 4, strings.Count(token, "."), "the worker holds an envelope")
	for left := 1 + rand.N(30); left > 0 && pause(ctx, f.interval); left-- {
		if !must(http.MethodPut, self+"/heartbeat", "{}") {
			return
		}
		beats.Add(1)
		if rand.N(20) == 0 {
			foreign := [][2]string{{"GET", "/connections/dag100"}, {"GET", "/xcoms/dag100/r/t/k"}, {"PUT", "/task-instances/" + testkit.A + "/heartbeat"}}[rand.N(3)]
			assert.Equal(f.t, http.StatusForbidden, f.call(client, &token, foreign[0], foreign[1], "").Status)
			f.refused.Add(1)
		}
	}
	must(http.MethodPatch, self+"/state", `{"state": "success"}`)
}

// call retries as the Task SDK does: five tries, after a 5xx or no answer, with random waits of 1 s and more.
func (f *fleet) call(client *http.Client, token *string, method, path, body string) (reply rig.Reply) {
	f.calls.Add(1)
	for try := range 5 {
		if try > 0 {
			f.retries.Add(1)
			time.Sleep(time.Second + rand.N(time.Second<<(try-1)-time.Second+1))
		}
		if reply = rig.SendWith(client, method, "http://gateway/execution"+path, *token, body); reply.Status != 0 && reply.Status < http.StatusInternalServerError {
			break
		}
	}
	if fresh := reply.Header.Get("Refreshed-API-Token"); fresh != "" {
		*token = fresh
	}
	return reply
}

// awaitBeats returns once every worker has made a heartbeat that began after now.
func (f *fleet) awaitBeats() {
	goals := make([]int64, len(f.beats))
	for i := range goals {
		goals[i] = f.beats[i].Load() + 2
	}
	for i, goal := range goals {
		if f.beats[i].Load() < goal {
			require.Eventually(f.t, func() bool { return f.beats[i].Load() >= goal }, 3*time.Minute, 20*time.Millisecond)
		}
	}
}
