//go:build soak

package soak

import (
	"flag"
	"fmt"
	"math"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

var fleetSize = flag.Int("workers", 300, "how many workers call the gateways; 100 to 10,000")

// A gateway is the built program, on addresses that outlast a restart.
type gateway struct {
	*rig.Process
	addr, metricsAddr string
	ready             atomic.Bool
	log               *rig.LogPipe
}

// metric returns the value of a series, or NaN.
func (g *gateway) metric(series string) float64 {
	for line := range strings.Lines(rig.Send(http.MethodGet, "http://"+g.metricsAddr+"/metrics", "", "").Body) {
		if value, ok := strings.CutPrefix(line, series+" "); ok {
			return testkit.Must(strconv.ParseFloat(strings.TrimSpace(value), 64))
		}
	}
	return math.NaN()
}

func (g *gateway) send(token, method, path string) rig.Reply {
	return rig.Send(method, "http://"+g.addr+"/execution"+path, token, "{}", "Connection", "close")
}

func policyText(alsoShared string) []byte {
	text := fmt.Appendf(nil, "shared: {variables:read: [%s]}\ndags:\n", alsoShared)
	for i := range dags {
		text = fmt.Appendf(text, "  dag%02d: {bundle: main, grants: {connections:read: [dag%02[1]d]}}\n", i)
	}
	return text
}

func TestGatewaysLoseNoTask(t *testing.T) {
	require.True(t, *fleetSize >= 100 && *fleetSize <= 10_000, "-workers must be 100 to 10,000")
	oldKey, newKey := testkit.Key("EdDSA"), testkit.Key("EdDSA")
	airflow := newMockAirflow(t, oldKey)
	oldSeal, newSeal := []byte(strings.Repeat("old ", 10)), []byte(strings.Repeat("new ", 10))
	sealing, opening, policy := rig.WriteFile(t, "1.key", oldSeal), rig.WriteFile(t, "2.key", oldSeal), rig.WriteFile(t, "policy.yaml", policyText("temporary"))

	bin := rig.Build(t, "examples/gateway")
	start := func(g *gateway) {
		cmd := rig.Command(t, bin, "-addr", g.addr, "-metrics-addr", g.metricsAddr, "-policy", policy, "-seal-key", sealing, "-seal-key", opening,
			"-upstream", airflow.servers[0].URL, "-upstream", airflow.servers[1].URL)
		cmd.Env = append(cmd.Env, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+airflow.keyServer.URL)
		g.log = rig.NewLogPipe(t)
		g.log.Attach(cmd)
		g.Process = rig.Start(t, cmd)
		g.Await(t, func() bool { return strings.Contains(g.log.Output.String(), g.addr) })
	}
	var gateways []*gateway
	for range 2 {
		g := &gateway{addr: rig.FreeAddr(t), metricsAddr: rig.FreeAddr(t)}
		start(g)
		g.AwaitHTTP(t, "http://"+g.metricsAddr+"/readyz")
		g.ready.Store(true)
		gateways = append(gateways, g)
	}

	// The operator's own task shows when a change has reached both gateways.
	const probe = "0190a1b2-0000-7000-8000-ffffffffff00"
	const run, beat = "/task-instances/" + probe + "/run", "/task-instances/" + probe + "/heartbeat"
	signed := func(key *keys.Key) string {
		return testkit.Sign(key, testkit.Claims(time.Now(), map[string]any{"sub": probe, "exp": time.Now().Add(time.Hour).Unix()}))
	}
	await := func(status int, token, method, path string) {
		for _, g := range gateways {
			g.Await(t, func() bool { return g.send(token, method, path).Status == status })
		}
	}
	// rewrite changes files, and waits until both gateways have loaded them.
	rewrite := func(contents map[string][]byte) {
		reloads := func(g *gateway) int { return strings.Count(g.log.Output.String(), "msg=reloaded") }
		before := []int{reloads(gateways[0]), reloads(gateways[1])}
		for name, content := range contents {
			require.NoError(t, os.Rename(rig.WriteFile(t, "next", content), name))
		}
		for i, g := range gateways {
			g.Await(t, func() bool { return reloads(g) > before[i] })
		}
	}

	f := startFleet(t, airflow, gateways, *fleetSize)
	step := func(what string, change func()) {
		t.Log(what)
		change()
		f.awaitBeats()
		require.False(t, t.Failed())
	}
	step("The workers start.", func() {})

	step("A new signing key is published, and then signs.", func() {
		require.NoError(t, airflow.published.Replace(nil, oldKey, newKey))
		await(http.StatusOK, signed(newKey), "PATCH", run)
		require.NoError(t, airflow.signing.Replace(newKey))
	})
	step("The old signing key is withdrawn.", func() {
		require.NoError(t, airflow.published.Replace(nil, newKey))
		for _, g := range gateways {
			g.Await(t, func() bool { // An unknown key makes the gateway fetch the JWKS, and saves waiting for its poll.
				g.send(signed(testkit.Key("EdDSA")), "PATCH", run)
				return g.send(signed(oldKey), "PATCH", run).Status == http.StatusForbidden
			})
		}
	})

	underOldSeal := gateways[0].send(signed(newKey), "PATCH", run).Header.Get("Refreshed-API-Token")
	var resumeLog func()
	step("Nobody reads one gateway's log, and the other's is closed.", func() {
		resumeLog = gateways[0].log.Stall()
		gateways[1].log.Close()
		for _, g := range gateways {
			g.Await(t, func() bool { return g.metric("execauth_log_queue_bytes") > 16<<10 })
		}
	})
	step("A grant is withdrawn.", func() {
		await(http.StatusNoContent, underOldSeal, "GET", "/variables/temporary")
		require.NoError(t, os.Rename(rig.WriteFile(t, "next", policyText("")), policy))
		await(http.StatusForbidden, underOldSeal, "GET", "/variables/temporary")
	})
	step("Both logs are read again.", func() {
		resumeLog()
		gateways[1].log.Open()
		for _, g := range gateways {
			g.Await(t, func() bool { return strings.Contains(g.log.Output.String(), "msg=reloaded what=policy") })
		}
	})
	step("A new seal key opens, and then seals.", func() {
		rewrite(map[string][]byte{opening: newSeal})
		rewrite(map[string][]byte{sealing: newSeal, opening: oldSeal})
	})
	step("The old seal key is withdrawn.", func() {
		rewrite(map[string][]byte{opening: newSeal})
		for _, g := range gateways {
			assert.Equal(t, http.StatusForbidden, g.send(underOldSeal, "PUT", beat).Status)
		}
	})

	step("The JWKS goes down, and one gateway is killed and starts with no keys.", func() {
		airflow.outage.Store(true)
		gateways[0].Kill()
		start(gateways[0])
		req := testkit.Must(http.NewRequest(http.MethodPatch, "http://"+gateways[0].addr+"/execution"+run, nil))
		req.Header.Set("Authorization", "Bearer "+signed(newKey))
		resp, err := http.DefaultClient.Do(req)
		require.NoError(t, err)
		discard(resp)
		assert.Equal(t, http.StatusServiceUnavailable, resp.StatusCode)
		assert.True(t, resp.Close, "a worker that stayed on this connection would use up its retries")
		assert.NotEqual(t, http.StatusOK, gateways[1].send(signed(oldKey), "PATCH", run).Status)
	})
	step("The JWKS is back, and the other gateway restarts.", func() {
		airflow.outage.Store(false)
		gateways[0].Await(t, gateways[0].ready.Load)
		require.NoError(t, gateways[1].Stop())
		start(gateways[1])
	})

	awaitUp := func(want float64) {
		for _, g := range gateways {
			g.Await(t, func() bool {
				// The workers may all be on the other gateway.
				rig.SendWith(&http.Client{Timeout: 5 * time.Second}, http.MethodGet, "http://"+g.addr+"/execution/health", "", "")
				return g.metric(`execauth_upstream_up{upstream="`+airflow.servers[0].URL+`"}`) == want
			})
		}
	}
	var thaw func()
	step("One API server freezes.", func() {
		thaw = airflow.freeze(t, 0)
		awaitUp(0)
	})
	step("That server thaws.", func() {
		thaw()
		awaitUp(1)
	})
	step("Both API servers take 3 s for each answer.", func() { airflow.slow.Store(true) })
	step("They are quick again.", func() { airflow.slow.Store(false) })

	step("Airflow fails each kind of call once, for the tasks of a fifth of the Dags.", func() { airflow.failing.Store(true) })
	step("One API server dies.", func() {
		airflow.failing.Store(false)
		require.NoError(t, airflow.servers[1].Config.Close())
	})
	f.stop()

	t.Logf("%d workers ran %d tasks in %d calls, with %d retries; Airflow failed %d calls; %d calls for what is another's were refused",
		*fleetSize, f.tasks.Load(), f.calls.Load(), f.retries.Load(), airflow.faults.Load(), f.refused.Load())
	assert.Zero(t, f.lost.Load(), "tasks were lost")
	assert.Zero(t, airflow.wrong.Load(), "calls were wrongly admitted")
	assert.Positive(t, f.retries.Load(), "the faults must be felt")
	assert.Greater(t, f.dials.Load(), int64(*fleetSize), "the restarts must be felt")
	assert.Positive(t, f.refused.Load())
}
