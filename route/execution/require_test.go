package execution_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
)

// rowsByKind has a request for a row of the table, in which NAME stands for the resource.
var rowsByKind = map[string]string{
	policy.ReadConnections: "GET /connections/NAME", policy.ReadVariables: "GET /variables/NAME", policy.WriteVariables: "PUT /variables/NAME",
	policy.ReadXComs: "GET /xcoms/NAME/r/t/k", policy.WriteXComs: "DELETE /xcoms/NAME/r/t/k",
	policy.ReadDagRuns: "GET /dags/NAME", policy.TriggerDagRuns: "POST /dag-runs/NAME/r", policy.ClearDagRuns: "POST /dag-runs/NAME/r/clear",
	policy.ReadAssets: "GET /assets/by-name?name=NAME", policy.WriteAssets: "DELETE /store/asset/by-name/clear?name=NAME",
}

func TestARouteOfOnesOwnGetsTheVerdictAndTheRecordOfARow(t *testing.T) {
	timeStamp, seen := regexp.MustCompile(`time=\S+`), ""
	rapid.Check(t, func(r *rapid.T) {
		some := func(from ...string) string { return rapid.SampledFrom(from).Draw(r, "choice") }
		kind := rapid.SampledFrom(policy.Kinds()[:len(rowsByKind)]).Draw(r, "kind")
		names := []string{"a", "A", "ab", "etl", "é", "a%"}
		if strings.HasPrefix(kind, "connections") || strings.HasPrefix(kind, "variables") {
			names = append(names, "a/", "/a", "x/../a", "a\n")
		}
		hasCallers, reportOnly := some("yes", "yes", "yes", "no") == "yes", rapid.Bool().Draw(r, "report-only")
		rules := "deny: " + some("{}", "{}", "{connections: [a], variables: [a]}") + "\n"
		if hasCallers {
			rules += fmt.Sprintf("reserve: %s\ndags: {etl: {%s grants: {%q: [%q]}}}", some("{}", `{connections: ["a*"], variables: [ab]}`),
				some("", "", "workers: [w1],", "bundle: other,", "report_only_until: 2999-01-01,"), kind, some("a", "a*", "b"))
		}
		caller, known := policy.Caller{DagID: some("etl", "etl", "other")}, some("yes", "yes", "yes", "no") == "yes"
		fault := rapid.SampledFrom([]error{nil, nil, nil, nil, errors.New("no database")}).Draw(r, "fault")
		claims := rapid.SampledFrom([]tiToken.Claims{{}, {}, {}, {Scope: tiToken.ScopeWorkload}, {Grants: tiToken.Grants{kind: {"a*"}}}}).Draw(r, "claims")
		worker := &tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{{DNSNames: []string{some("w1", "w2")}}}}}

		serve := func(request string) (answers []string, record string) {
			var log testkit.Log
			s := newServer(t, rules, func(cfg *execution.Config) {
				if cfg.ReportOnly, cfg.CallerOf = reportOnly, nil; hasCallers {
					cfg.CallerOf = func(*http.Request) (policy.Caller, bool, error) { return caller, known, fault }
					cfg.Recorder = &execution.Recorder{Logger: log.Logger()}
				}
			})
			s.HandleAll(ok)
			router := mux.NewRouter().SkipClean(true)
			router.PathPrefix("/execution/").Handler(s)
			router.Handle("/own/{name:(?s).+}", s.Require(kind, "name")(ok))
			for _, name := range names {
				method, path, _ := strings.Cut(strings.Replace(request, "NAME", url.PathEscape(name), 1), " ")
				req, answer := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
				req.TLS = worker
				req.Header.Set("Authorization", "Bearer "+s.tokens.Token(claims))
				router.ServeHTTP(answer, req)
				answers = append(answers, fmt.Sprint(name, answer.Code, answer.Body))
			}
			seen += s.log.String() + log.String()
			return answers, timeStamp.ReplaceAllString(log.String(), "")
		}
		rowsAnswers, rowsRecord := serve(strings.Replace(rowsByKind[kind], " ", " /execution", 1))
		answers, record := serve("GET /own/NAME")
		require.Equal(r, rowsAnswers, answers)
		require.Equal(r, rowsRecord, record)
	})
	for _, verdict := range []string{"allowed", "would_refuse", "not_granted", "forbidden", "reserved", "wrong_worker", "wrong_token_type", "bad_request", "hook_failed"} {
		assert.NotZero(t, strings.Count(seen, "="+verdict), "no case gave %s", verdict)
	}
}

func TestARouteOfOnesOwnNeedsNoOtherCheck(t *testing.T) {
	s := newServer(t, `shared: {"connections:read": [pg]}`)
	held := s.Require(policy.ReadConnections, "id")(ok)
	router := http.NewServeMux()
	for _, pattern := range []string{"/ping/{id}", "/tasks/{task_instance_id}/{id}", "/mistyped/{name}"} {
		router.Handle(pattern, held)
	}
	token := s.tokens.Token(tiToken.Claims{Subject: testkit.A})
	for path, want := range map[string]int{
		"/ping/pg": 200, "/ping/other": 403, "/tasks/" + testkit.A + "/pg": 200, "/tasks/" + testkit.B + "/pg": 403, "/mistyped/pg": 500,
	} {
		assert.Equal(t, want, call(router, token, "GET "+path).Code, path)
	}
	assert.Equal(t, http.StatusUnauthorized, call(router, "", "GET /ping/pg").Code)
	assert.Panics(t, func() { s.Require("connection:read", "id") })
}

func TestTheAPIIsListedBesideAProgramsOwnRoutes(t *testing.T) {
	s := newServer(t, "deny: {}")
	router := mux.NewRouter()
	router.Handle("/ping/{id}", s.Require(policy.ReadConnections, "id")(ok)).Methods("GET")
	router.PathPrefix("/execution/").Handler(s.API)
	routes, err := route.List(router)
	require.NoError(t, err)
	assert.Equal(t, "GET /ping/{id} token:execution policy{id} dag:connections:read{id}", routes[0].String())
	assert.Equal(t, s.Routes(), routes[1:])
}
