package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/examples/gateway/internal/usage"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
)

const setState = "PATCH /task-instances/{A}/state "

// requestsByKind use the resource x, by every route that needs a grant of that kind.
var requestsByKind = map[string][]string{
	"connections:read": {"GET /connections/x"},
	"variables:read":   {"GET /variables/x"},
	"variables:write":  {"PUT /variables/x", "DELETE /variables/x"},
	"xcoms:read":       {"GET /xcoms/x/r/t/k", "HEAD /xcoms/x/r/t/k", "GET /xcoms/x/r/t/k/slice", "GET /xcoms/x/r/t/k/item/0"},
	"xcoms:write":      {"POST /xcoms/x/r/t/k", "DELETE /xcoms/x/r/t/k"},
	"dagruns:read": {
		"GET /task-instances/count?dag_id=x", "GET /task-instances/states?dag_id=x", "GET /task-instances/breadcrumbs?run_id=r&dag%5Fid=x",
		"GET /task-instances/previous/x/t", "GET /dags/x", "GET /dag-runs/count?dag_id=x&states=a&states=b", "GET /dag-runs/previous?dag_id=x",
		"GET /dag-runs/x/previous", "GET /dag-runs/x/r", "GET /dag-runs/x/r/state",
	},
	"dagruns:trigger": {"POST /dag-runs/x/r"},
	"dagruns:clear":   {"POST /dag-runs/x/r/clear"},
	"assets:read": {
		"GET /assets/by-name?name=x", "GET /assets/by-uri?uri=x", "GET /assets/by-alias?alias_name=x", "GET /asset-events/by-asset?name=x&uri=",
		"GET /asset-events/by-asset?name=&uri=x", "GET /asset-events/by-asset-alias?name=x",
		"GET /store/asset/by-name/value?name=x&key=k", "GET /store/asset/by-uri/value?uri=x&key=k",
	},
	"assets:write": {
		"PUT /store/asset/by-name/value?name=x", "DELETE /store/asset/by-name/value?name=x", "DELETE /store/asset/by-name/clear?name=x",
		"PUT /store/asset/by-uri/value?uri=x", "DELETE /store/asset/by-uri/value?uri=x", "DELETE /store/asset/by-uri/clear?uri=x",
		setState + `{"task_outlets": [{"type": "Asset", "name": "x", "uri": "s3://b"}]}`,
		setState + `{"task_outlets": [{"type": "AssetUriRef", "name": null, "uri": "x"}], "outlet_events": []}`,
		setState + `{"outlet_events": [{"dest_asset_key": {"name": "n", "uri": "x"}, "extra": {"name": "y"}}]}`,
	},
	"triggers:defer": {setState + `{"state": "deferred", "classpath": "x"}`},
}

func TestEachKindOfGrantOpensItsRoutesAndNoOthers(t *testing.T) {
	r := newSealedRig(t, options{}, "dags: {}")
	envelope := r.start()
	require.Len(t, requestsByKind, len(policy.Kinds()))
	for _, grant := range policy.Kinds() {
		for text, applies := range map[string]bool{
			`dags: {etl: {grants: {%q: [x]}}}`: true, `dags: {"e*": {grants: {%q: ["x*"]}}}`: true, `shared: {%q: [x]}`: true,
			`dags: {et: {grants: {%q: [x]}}}`: false, `dags: {etl: {grants: {%q: [X, xx]}}}`: false,
		} {
			r.setPolicy(fmt.Sprintf(text, grant)) // A change binds the running task.
			for kind, requests := range requestsByKind {
				r.expect(applies && kind == grant, envelope, requests...)
			}
		}
	}
}

func TestWithNoPolicyATaskHasOnlyWhatIsItsOwn(t *testing.T) {
	r := newSealedRig(t, options{}, "deny: {}")
	envelope := r.start()
	r.expect(true, envelope, "PUT /task-instances/{A}/heartbeat", setState+`{"state": "success", "task_outlets": [], "outlet_events": []}`,
		"PATCH /task-instances/{A}/dag-run-note", "PUT /store/ti/{A}/k", "POST /xcoms/etl/r/t/k", "GET /xcoms/etl/r0/t/k", "GET /dags/etl", "GET /dag-runs/count?dag_id=etl")
	r.expect(false, envelope, "PUT /task-instances/{B}/heartbeat", "POST /dag-runs/etl/r2", "POST /dag-runs/etl/r1/clear", "GET /connections/etl",
		"GET /variables/keys", "GET /callbacks/x", "POST /task-instances/{A}/added-later", "PATCH /xcoms/etl/r/t/k", "GET /connections/a/b")
}

func TestARequestThatCouldBeReadInTwoWaysIsRefused(t *testing.T) {
	r := newSealedRig(t, options{}, `shared: {"assets:read": [mine], "assets:write": [mine, alias], "triggers:defer": [mine], "variables:read": ["etl/*", "100%"]}`)
	envelope := r.start()
	r.expect(true, envelope, "GET /variables/etl/a", "GET /variables/100%25", "GET /asset-events/by-asset?name=mine&uri=s3://b",
		setState+`{"classpath": "mine", "trigger_kwargs": {"__type": "dict", "__var": {"kind": "dag", "n": 1e999}}, "next_kwargs": null}`,
		setState+`{"task_outlets": [{"type": "AssetAlias", "name": "alias"}], "outlet_events": [{"source_alias_name": "alias", "dest_asset_key": {"name": "mine", "uri": "mine"}}]}`)
	r.expect(false, envelope,
		"GET /dag-runs/count?dag_id=etl&dag_id=x", "GET /dag-runs/count?dag_id=etl&dag%5fid=x", "GET /dag-runs/count?dag_id=etl&a=b;dag_id=x",
		"GET /dag-runs/count", "GET /dag-runs/count?dag_id=", "GET /assets/by-name?uri=mine&name=x", "GET /asset-events/by-asset?name=x&a=#&uri=mine",
		"GET /asset-events/by-asset?name=%ff&uri=mine", "GET /asset-events/by-asset?name=é&uri=mine",
		"GET /variables/etl/", "GET /variables/etl/%252e%252e/x",
		setState+`{"classpath": "mine", "classpath": "x"}`, setState+`{"classpath": "mine", "CLASSPATH": "mine", "\u0063lasspath": "x"}`,
		setState+`{"classpath": "x", "Classpath": "mine"}`, setState+`{"classpath": ["mine"]}`, setState+`{"classpath": "mine", "n": NaN}`,
		setState+`{"classpath": "mine", "next_kwargs": {"n": 1e999, "a": [{"__type": "base_trigger", "__var": ["x", {}]}]}}`,
		setState+`{"classpath": "mine", "trigger_kwargs": {"__type": "dict", "_\u005ftype": "airflow_exc_ser"}}`,
		setState+`{"classpath": "mine", "trigger_kwargs":  "{}"}`,
		setState+"\ufeff{}", setState+"{\x00}\x00", setState+"{} {}", setState+"[]", setState,
		setState+`{"task_outlets": [{"type": "AssetNameRef", "name": "x", "uri": "mine"}]}`,
		setState+`{"task_outlets": [{"type": "AssetNameRef", "name": "x", "uri": "mine", "type": "Asset"}]}`,
		setState+`{"task_outlets": [{"type": "Asset", "name": "\ud800", "uri": "mine"}]}`, setState+`{"task_outlets": {"name": "x"}}`,
		setState+`{"outlet_events": [{"source_alias_name": "alias", "dest_asset_key": {"name": "mine", "uri": "x"}}]}`,
		setState+`{"outlet_events": [{"source_alias_name": "x", "dest_asset_key": {"name": "mine", "uri": "mine"}}]}`,
		setState+`{"state": "success"}`+strings.Repeat(" ", 16<<20))
}

func TestABareTokenGetsItsStartItsConnectionTestAndWhatIsShared(t *testing.T) {
	r := newSealedRig(t, options{}, `{shared: {"connections:read": [logs]}, dags: {"*": {grants: {"variables:read": ["*"]}}}}`)
	bare := r.tokens.Token(tiToken.Claims{Subject: idA})
	r.expect(true, bare, "PATCH /task-instances/{A}/run", "GET /connections/logs")
	r.expect(true, r.tokens.Token(tiToken.Claims{Subject: idA, Scope: tiToken.ScopeWorkload}), "GET /connection-tests/{A}/connection", "PATCH /connection-tests/{A}")
	r.expect(false, bare, "PUT /task-instances/{A}/heartbeat", setState+"{}", "GET /variables/x", "GET /xcoms/etl/r/t/k", "GET /store/ti/{A}/k")
	r.expect(true, r.start(), "GET /variables/x", "GET /variables/keys")

	answer, _ := r.call(bare, "GET /health")
	assert.Equal(t, []any{http.StatusTeapot, ""}, []any{answer.Code, answer.Header().Get(refreshedHeader)})
}

func TestEntriesAddUpAndDenyAlwaysWins(t *testing.T) {
	r := newSealedRig(t, options{}, "deny: {}")
	r.policy.Store(must(policy.Parse(
		policy.File{Name: "a.yaml", Data: []byte(`dags: {etl: {bundle: main, grants: {"connections:read": [a]}}, "*": {grants: {"connections:read": [b, denied]}}}`)},
		policy.File{Name: "b.json", Data: []byte(`{"deny": {"connections": ["denied"]}, "dags": {"etl": {"bundle": "other", "grants": {"connections:read": ["c"]}}, "etl*": {"grants": {"connections:read": ["d"]}}}}`)},
	)))
	envelope := r.start()
	r.expect(true, envelope, "GET /connections/a", "GET /connections/b", "GET /connections/d")
	r.expect(false, envelope, "GET /connections/c", "GET /connections/denied")
	assert.Equal(t, "etl", r.lastLine()["dag"])

	r.noBundles.Store(true)
	envelope = r.start()
	assert.Contains(t, r.lastLine()["msg"], "bundle cannot be known")
	r.expect(false, envelope, "GET /connections/a")
	r.expect(true, envelope, "GET /connections/b")

	var printed strings.Builder
	require.NoError(t, usage.Print(&printed, r.policy.Load()))
	var documents []policy.File
	for text := range strings.SplitSeq(printed.String(), "---\n") {
		documents = append(documents, policy.File{Name: "p.yaml", Data: []byte(text)})
	}
	assert.Len(t, documents, 2, "etl has an entry for each of two bundles")
	var again strings.Builder
	require.NoError(t, usage.Print(&again, must(policy.Parse(documents...))))
	assert.Equal(t, printed.String(), again.String())
}

func TestARefusalsLineNamesTheDagTheResourceAndTheGrant(t *testing.T) {
	r := newSealedRig(t, options{}, "dags: {}")
	envelope := r.start()
	r.expect(false, envelope, "GET /connections/pg")
	line := r.lastLine()
	assert.Equal(t, []any{"auth refused", "not_granted", "etl", "pg", "connections:read", idA}, []any{line["msg"], line["reason"], line["dag"], line["resource"], line["grant"], line["subject"]})
	assert.Contains(t, line["error"], `the Dag "etl" lacks the grant {"connections:read": ["pg"]}`)

	r.expect(false, envelope[:len(envelope)-30]+"A"+envelope[len(envelope)-30:], "PUT /task-instances/{A}/heartbeat")
	assert.Equal(t, "bad_envelope", r.lastLine()["reason"])
	assert.Len(t, r.decisions(), 2, "one line each")
	assert.NotContains(t, r.log.String(), "eyJ")
}

func TestNoRunningTaskFailsOnTheWayIn(t *testing.T) {
	reporting := newSealedRig(t, options{reportOnly: true, audit: true}, "deny: {connections: [denied]}")
	const heartbeat = "PUT /task-instances/{B}/heartbeat"
	earlier := reporting.tokens.Token(tiToken.Claims{Subject: idB}) // It started before sealing did.
	reporting.expect(true, earlier, "GET /connections/before_a_heartbeat", "GET /variables/of_an_unknown_dag")
	answer, _ := reporting.call(earlier, heartbeat)
	earlier = answer.Header().Get(refreshedHeader)
	reporting.expect(true, earlier, "GET /connections/of_an_unknown_dag")

	reporting.expect(true, reporting.tokens.Token(tiToken.Claims{Subject: idA}), "GET /connections/logs") // as a worker does before Airflow 3.2
	envelope := reporting.start()
	used := slices.Concat(requestsByKind["assets:write"], requestsByKind["dagruns:read"], []string{"GET /connections/logs", "GET /connections/pg"})
	reporting.expect(true, envelope, append(used, "GET /added-later", setState+`{"next_kwargs": []}`)...)
	reporting.expect(false, envelope, "GET /connections/denied", heartbeat, setState+"{") // The last could hide a trigger's use of the first.
	assert.Contains(t, (&rig{gateway: reporting.gateway, t: t}).page("/metrics").Body.String(), `execauth_would_refuse_total{grant="dagruns:read"} 10`)

	learnt, notes, err := learnFrom(t, reporting.log.String())
	require.NoError(t, err)
	assert.YAMLEq(t, `{check_triggers: true, shared: {"connections:read": [logs]}, dags: {etl: {grants: {"assets:write": [x], "connections:read": [pg], "dagruns:read": [x]}}}}`, learnt)
	assert.Regexp(t, `Dag is not known.*before_a_heartbeat.*\n.*no grant allows it`, notes)

	enforcing := newSealedRig(t, options{}, learnt)
	enforcing.expect(true, envelope, used...)
	enforcing.expect(true, earlier, heartbeat, `PATCH /task-instances/{B}/state {"state": "success"}`)
	enforcing.expect(false, earlier, "GET /connections/pg", "GET /connections/of_an_unknown_dag")
}

func TestTheSealKeyIsReloaded(t *testing.T) {
	r := newSealedRig(t, options{}, "dags: {}")
	r.twin = nil
	envelope, keys := r.start(), r.gateway.sources[0]
	require.NoError(t, os.WriteFile(r.keyFile, []byte("short"), 0o600))
	assert.ErrorContains(t, keys.Reload(), "seal.key")
	r.expect(true, envelope, "GET /dags/etl")

	require.NoError(t, os.WriteFile(r.keyFile, []byte(strings.Repeat("n", 32)), 0o600))
	require.NoError(t, keys.Reload())
	r.expect(false, envelope, "GET /dags/etl")
	r.expect(true, r.start(), "GET /dags/etl")
}

func learnFrom(t *testing.T, log string) (printed, notes string, err error) {
	t.Helper()
	first, second := filepath.Join(t.TempDir(), "gateway.log.1"), filepath.Join(t.TempDir(), "gateway.log")
	half := strings.Index(log[len(log)/2:], "\n") + len(log)/2 + 1
	require.NoError(t, errors.Join(os.WriteFile(first, []byte(log[:half]), 0o600), os.WriteFile(second, []byte(log[half:]), 0o600)))
	var stdout, stderr strings.Builder
	err = run(t.Context(), parseFlags([]string{"-learn", first, second, "-log-format", "text"}), &stdout, slog.New(slog.NewTextHandler(&stderr, nil)))
	return stdout.String(), stderr.String(), err
}

func TestAPolicyThatTheFlagsCannotEnforceIsRefused(t *testing.T) {
	for _, c := range []struct{ member, flag, want string }{
		{"dags: {}", "-audit", `p.yaml:2: the policy has the section "dags", which needs -seal-key`},
		{"shared: {}", "-routes", `p.yaml:2: the policy has the section "shared", which needs -seal-key`},
		{"callbacks: {}", "-audit", `p.yaml:2: the policy has the section "callbacks", which needs -seal-key`},
		{"dags: {etl: {workers: [w]}}", "-seal-key=k", `p.yaml:2: "workers" needs -client-ca`},
		{"", "-report-only", "-report-only needs -seal-key"},
	} {
		name := filepath.Join(t.TempDir(), "p.yaml")
		require.NoError(t, os.WriteFile(name, []byte("deny: {}\n"+c.member), 0o600))
		assert.ErrorContains(t, run(t.Context(), parseFlags([]string{c.flag, "-policy", name}), io.Discard, nil), c.want)
	}
}
