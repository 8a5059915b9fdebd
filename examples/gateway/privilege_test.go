package main

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const refreshedHeader = "Refreshed-API-Token"

// A sealedRig is a gateway with -seal-key. In its mock Airflow, task A is of the
// Dag etl and task B of the Dag other. The mock renews the token on every answer.
type sealedRig struct {
	t       testing.TB
	tokens  *tokentest.Issuer
	gateway gateway
	handler http.Handler
	policy  atomic.Pointer[policy]
	keyFile string
	log     logBuffer

	ended, noBundles atomic.Bool
	forwarded        atomic.Pointer[string] // the last request and its body
}

func newSealedRig(tb testing.TB, o options, policyText string) *sealedRig {
	tb.Helper()
	r := &sealedRig{t: tb, tokens: tokentest.New(tb), keyFile: filepath.Join(tb.TempDir(), "seal.key")}
	r.setPolicy(policyText)
	require.NoError(tb, os.WriteFile(r.keyFile, []byte(strings.Repeat("k", 32)), 0o600))
	airflow := httptest.NewServer(http.HandlerFunc(r.airflow))
	tb.Cleanup(airflow.Close)

	g := gateway{validator: r.tokens.Validator, policy: r.policy.Load, metrics: newMetrics(), log: slog.New(slog.NewJSONHandler(&r.log, nil))}
	withUpstreams(airflow.URL)(&g)
	g.observers = append(g.observers, logRefusals(g.log))
	if o.audit {
		g.observers = append(g.observers, logAllowed(g.log))
	}
	o.sealKeys = []string{r.keyFile}
	require.NoError(tb, g.startSealing(o))
	r.gateway, r.handler = g, g.handler()
	return r
}

func (r *sealedRig) setPolicy(text string) { r.policy.Store(must(parseOne("policy.yaml", text))) }

func (r *sealedRig) airflow(w http.ResponseWriter, req *http.Request) {
	w.Header().Set(refreshedHeader, "a.bare.token")
	tok, err := r.tokens.Validator.Validate(req.Context(), strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer "))
	if err != nil {
		w.WriteHeader(http.StatusTeapot)
		return
	}
	w.Header().Set(refreshedHeader, r.tokens.Token(tiToken.Claims{Subject: tok.Subject()}))
	if req.Header.Get("Airflow-API-Version") == bundleVersion && !r.noBundles.Load() {
		fmt.Fprint(w, `{"bundle_name": "main"}`)
		return
	}
	r.forwarded.Store(new(req.Method + " " + req.RequestURI + " " + string(must(io.ReadAll(req.Body)))))

	switch action := strings.TrimPrefix(req.URL.Path, "/execution/task-instances/"+tok.Subject()); {
	case r.ended.Load() && (action == "/run" || action == "/heartbeat"):
		w.WriteHeader(http.StatusConflict)
	case action == "/run":
		var out io.Writer = w
		if strings.Contains(req.Header.Get("Accept-Encoding"), "gzip") {
			zipped := gzip.NewWriter(w)
			defer zipped.Close()
			out = zipped
		}
		fmt.Fprintf(out, `{"dag_run": {"dag_id": %q, "run_id": "r1"}}`, map[string]string{idA: "etl", idB: "other"}[tok.Subject()])
	default:
		w.WriteHeader(http.StatusNoContent)
	}
}

// call sends a request such as "GET /path body", below the root. {A} stands for task A's id.
func (r *sealedRig) call(credential, request string) (answer *httptest.ResponseRecorder, passed bool) {
	parts := append(strings.SplitN(strings.NewReplacer("{A}", idA, "{B}", idB).Replace(request), " ", 3), "")
	req, answer := httptest.NewRequest(parts[0], executionPath+parts[1], strings.NewReader(parts[2])), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+credential)
	req.Header.Set("Accept-Encoding", "gzip")
	r.forwarded.Store(nil)
	r.handler.ServeHTTP(answer, req)
	if got := r.forwarded.Load(); got != nil && answer.Code != http.StatusOK {
		assert.True(r.t, strings.HasSuffix(*got, " "+parts[2]), "the body arrives whole")
	}
	return answer, r.forwarded.Load() != nil
}

// start starts task A.
func (r *sealedRig) start() (envelope string) {
	answer, _ := r.call(r.tokens.Token(tiToken.Claims{Subject: idA, Scope: tiToken.ScopeWorkload}), "PATCH /task-instances/{A}/run")
	require.Equal(r.t, http.StatusOK, answer.Code, answer.Body)
	return answer.Header().Get(refreshedHeader)
}

func (r *sealedRig) expect(allowed bool, credential string, requests ...string) {
	r.t.Helper()
	for _, request := range requests {
		answer, passed := r.call(credential, request)
		assert.Equal(r.t, allowed, passed, "%.200s: %s", request, answer.Body)
		assert.Equal(r.t, !allowed, answer.Code == http.StatusForbidden, "%.200s: %d", request, answer.Code)
	}
}

func (r *sealedRig) lastLine() (line map[string]any) {
	lines := strings.Split(strings.TrimSpace(r.log.String()), "\n")
	require.NoError(r.t, json.Unmarshal([]byte(lines[len(lines)-1]), &line))
	return line
}

const setState = "PATCH /task-instances/{A}/state "

// requestsByKind use the resource x, by every route that needs a grant of that kind.
var requestsByKind = map[string][]string{
	readConnections: {"GET /connections/x"},
	readVariables:   {"GET /variables/x"},
	writeVariables:  {"PUT /variables/x", "DELETE /variables/x"},
	readXComs:       {"GET /xcoms/x/r/t/k", "HEAD /xcoms/x/r/t/k", "GET /xcoms/x/r/t/k/slice", "GET /xcoms/x/r/t/k/item/0"},
	writeXComs:      {"POST /xcoms/x/r/t/k", "DELETE /xcoms/x/r/t/k"},
	readRuns: {
		"GET /task-instances/count?dag_id=x", "GET /task-instances/states?dag_id=x", "GET /task-instances/breadcrumbs?run_id=r&dag%5Fid=x",
		"GET /task-instances/previous/x/t", "GET /dags/x", "GET /dag-runs/count?dag_id=x&states=a&states=b", "GET /dag-runs/previous?dag_id=x",
		"GET /dag-runs/x/previous", "GET /dag-runs/x/r", "GET /dag-runs/x/r/state",
	},
	triggerRuns: {"POST /dag-runs/x/r"},
	clearRuns:   {"POST /dag-runs/x/r/clear"},
	readAssets: {
		"GET /assets/by-name?name=x", "GET /assets/by-uri?uri=x", "GET /assets/by-alias?alias_name=x", "GET /asset-events/by-asset?name=x&uri=",
		"GET /asset-events/by-asset?name=&uri=x", "GET /asset-events/by-asset-alias?name=x",
		"GET /store/asset/by-name/value?name=x&key=k", "GET /store/asset/by-uri/value?uri=x&key=k",
	},
	writeAssets: {
		"PUT /store/asset/by-name/value?name=x", "DELETE /store/asset/by-name/value?name=x", "DELETE /store/asset/by-name/clear?name=x",
		"PUT /store/asset/by-uri/value?uri=x", "DELETE /store/asset/by-uri/value?uri=x", "DELETE /store/asset/by-uri/clear?uri=x",
		setState + `{"task_outlets": [{"type": "Asset", "name": "x", "uri": "s3://b"}]}`,
		setState + `{"task_outlets": [{"type": "AssetUriRef", "name": null, "uri": "x"}], "outlet_events": []}`,
		setState + `{"outlet_events": [{"dest_asset_key": {"name": "n", "uri": "x"}, "extra": {"name": "y"}}]}`,
	},
	deferTriggers: {setState + `{"state": "deferred", "classpath": "x"}`},
}

func TestEachKindOfGrantOpensItsRoutesAndNoOthers(t *testing.T) {
	r := newSealedRig(t, options{}, "dags: {}")
	envelope := r.start()
	require.Len(t, requestsByKind, len(grantKinds))
	for _, grant := range grantKinds {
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

func TestEveryRouteHasARuleAndEveryRuleARoute(t *testing.T) {
	var names []string
	for _, r := range must(route.List(newRouter("", func(h http.Handler) http.Handler { return h }, nil, http.NotFoundHandler()))) {
		if r.Method != "" && !r.Public {
			names = append(names, r.Method+" "+r.Path)
		}
	}
	assert.Len(t, dagRules, len(names))
	for _, name := range names {
		assert.Contains(t, dagRules, name)
	}
}

func TestWithNoPolicyATaskHasOnlyWhatIsItsOwn(t *testing.T) {
	r := newSealedRig(t, options{}, "deny: {}")
	envelope := r.start()
	r.expect(true, envelope, "PUT /task-instances/{A}/heartbeat", setState+`{"state": "success", "task_outlets": [], "outlet_events": []}`,
		"PUT /store/ti/{A}/k", "POST /xcoms/etl/r/t/k", "GET /xcoms/etl/r0/t/k", "GET /dags/etl", "GET /dag-runs/count?dag_id=etl")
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
		setState+`{"state": "success"}`+strings.Repeat(" ", maxStateSize))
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
	r.policy.Store(must(parsePolicy([]file{
		{"a.yaml", []byte(`dags: {etl: {bundle: main, grants: {"connections:read": [a]}}, "*": {grants: {"connections:read": [b, denied]}}}`)},
		{"b.json", []byte(`{"deny": {"connections": ["denied"]}, "dags": {"etl": {"bundle": "other", "grants": {"connections:read": ["c"]}}, "etl*": {"grants": {"connections:read": ["d"]}}}}`)},
	})))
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
	require.NoError(t, r.policy.Load().print(&printed))
	var documents []file
	for text := range strings.SplitSeq(printed.String(), "---\n") {
		documents = append(documents, file{"p.yaml", []byte(text)})
	}
	assert.Equal(t, r.policy.Load().dags, must(parsePolicy(documents)).dags)
}

func TestARefusalsLineNamesTheDagTheResourceAndTheGrant(t *testing.T) {
	r := newSealedRig(t, options{}, "dags: {}")
	envelope := r.start()
	r.expect(false, envelope, "GET /connections/pg")
	line := r.lastLine()
	assert.Equal(t, []any{"auth refused", "not_granted", "etl", "pg", readConnections, idA}, []any{line["msg"], line["reason"], line["dag"], line["resource"], line["grant"], line["subject"]})
	assert.Contains(t, line["error"], `the Dag "etl" lacks the grant {"connections:read": ["pg"]}`)

	r.expect(false, envelope[:len(envelope)-30]+"A"+envelope[len(envelope)-30:], "PUT /task-instances/{A}/heartbeat")
	assert.Equal(t, "bad_envelope", r.lastLine()["reason"])
	assert.Equal(t, 2, strings.Count(r.log.String(), "\n"), "one line each")
	assert.NotContains(t, r.log.String(), "eyJ")
}

func TestNoRunningTaskFailsOnTheWayIn(t *testing.T) {
	reporting := newSealedRig(t, options{reportOnly: true, audit: true}, "deny: {connections: [denied]}")
	const heartbeat = "PUT /task-instances/{B}/heartbeat"
	earlier := reporting.tokens.Token(tiToken.Claims{Subject: idB}) // It started before sealing did.
	reporting.expect(true, earlier, "GET /connections/logs", "GET /variables/of_an_unknown_dag")
	answer, _ := reporting.call(earlier, heartbeat)
	earlier = answer.Header().Get(refreshedHeader)
	reporting.expect(true, earlier, "GET /connections/of_an_unknown_dag")

	envelope := reporting.start()
	used := slices.Concat(requestsByKind[writeAssets], requestsByKind[readRuns], []string{"GET /connections/logs", "GET /connections/pg"})
	reporting.expect(true, envelope, append(used, "GET /added-later", setState+"{")...)
	reporting.expect(false, envelope, "GET /connections/denied", heartbeat)
	assert.Contains(t, (&rig{gateway: reporting.gateway, t: t}).page("/metrics").Body.String(), `execauth_would_refuse_total{grant="dagruns:read"} 10`)

	learnt, notes, err := learnFrom(t, reporting.log.String())
	require.NoError(t, err)
	assert.YAMLEq(t, `{shared: {"connections:read": [logs]}, dags: {etl: {grants: {"assets:write": [x], "connections:read": [pg], "dagruns:read": [x]}}}}`, learnt)
	assert.Regexp(t, `(?s)began before sealing did.* lines=3.*no grant allows it.* lines=2`, notes)

	enforcing := newSealedRig(t, options{}, learnt)
	enforcing.tokens, enforcing.gateway.validator = reporting.tokens, reporting.tokens.Validator
	enforcing.handler = enforcing.gateway.handler()
	enforcing.expect(true, envelope, used...)
	enforcing.expect(true, earlier, heartbeat, `PATCH /task-instances/{B}/state {"state": "success"}`)
	enforcing.expect(false, earlier, "GET /connections/pg", "GET /connections/of_an_unknown_dag")
}

func TestTheSealKeyIsReloaded(t *testing.T) {
	r := newSealedRig(t, options{}, "dags: {}")
	envelope, keys := r.start(), r.gateway.sources[0]
	require.NoError(t, os.WriteFile(r.keyFile, []byte("short"), 0o600))
	assert.ErrorContains(t, keys.reload(), "seal.key")
	r.expect(true, envelope, "GET /dags/etl")

	require.NoError(t, os.WriteFile(r.keyFile, []byte(strings.Repeat("n", 32)), 0o600))
	require.NoError(t, keys.reload())
	r.expect(false, envelope, "GET /dags/etl")
	r.expect(true, r.start(), "GET /dags/etl")
}

func TestAMistakeInGrantsIsNamedWithItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"dags:\n  etl:\n    grant: {}":                        `p.yaml:3: the member "grant"`,
		"dags:\n  etl:\n    grants:\n      connections: [pg]": `p.yaml:4: the member "connections" is not one of`,
		"shared:\n  xcoms:read: [a*b]":                        `p.yaml:2: the pattern "a*b"`,
		"dags:\n  e*l: {}":                                    `p.yaml:2: the pattern "e*l"`,
		"dags:\n  etl:\n    bundle: ''":                       "p.yaml:3: the bundle must be an exact name",
		"dags:\n  etl: {}\n  etl: {}":                         "p.yaml:3: the member \"etl\" appears twice",
		"dags:\n  etl:":                                       "p.yaml:2: \"etl\": want an object",
	} {
		_, err := parseOne("p.yaml", text)
		assert.ErrorContains(t, err, want)
	}
	for _, member := range []string{"dags", "shared"} {
		name := filepath.Join(t.TempDir(), "p.yaml")
		require.NoError(t, os.WriteFile(name, []byte("deny: {}\n"+member+": {}"), 0o600))
		assert.ErrorContains(t, run(t.Context(), parseFlags([]string{"-policy", name}), io.Discard, nil), `p.yaml:2: "shared" and "dags" need -seal-key`)
	}
	assert.ErrorContains(t, run(t.Context(), parseFlags([]string{"-report-only"}), io.Discard, nil), "needs -seal-key")
}
