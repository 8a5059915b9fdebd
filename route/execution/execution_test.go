package execution_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// The gateway's tests hold every route and spelling to this package. These hold what only a Go program meets.

// A server is an API whose tasks are all of the Dag etl.
type server struct {
	*execution.API
	tokens *tokentest.Issuer
	policy *policy.Policy
	log    testkit.Log
}

func newServer(t *testing.T, policyText string, adjust ...func(*execution.Config)) *server {
	t.Helper()
	s := &server{tokens: tokentest.New(t), policy: mustParse(policyText)}
	cfg := execution.Config{
		Authenticate: middleware.JWTBearer(s.tokens.Validator, middleware.WithLogger(s.log.Logger())),
		Policy:       func() *policy.Policy { return s.policy },
		CallerOf:     func(*http.Request) (policy.Caller, bool, error) { return policy.Caller{DagID: "etl"}, true, nil },
		Logger:       s.log.Logger(),
	}
	for _, f := range adjust {
		f(&cfg)
	}
	s.API = testkit.Must(execution.New(cfg))
	return s
}

// status serves a request of task A, below the root.
func (s *server) status(request string) int { return s.answer(request).Code }

func (s *server) answer(request string) *httptest.ResponseRecorder {
	request = strings.Replace(strings.ReplaceAll(request, "{A}", testkit.A), " /", " /execution/", 1)
	return call(s, s.tokens.Token(tiToken.Claims{Subject: testkit.A}), request)
}

func withoutCallers(cfg *execution.Config) { cfg.CallerOf = nil }

const setState = "PATCH /task-instances/{A}/state "

const ok = testkit.Status(http.StatusOK)

func TestAServerHasOnlyTheRoutesThatItHandles(t *testing.T) {
	s := newServer(t, `shared: {"connections:read": ["*"], "variables:read": ["*"]}`)
	var ids []string
	s.Handle("GET /connections/{connection_id}", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		ids = append(ids, mux.Vars(r)["connection_id"])
	}))
	s.Handle("GET /variables/keys", testkit.Status(http.StatusAccepted))
	for _, c := range []struct {
		request string
		want    int
	}{
		{"GET /connections/pg", 200}, {"GET /connections/team%2Fdb", 200}, {"GET /connections//prod/db", 200}, {"GET /variables/keys", 202},
		{"GET /variables/region", 404}, {"GET /health", 404}, {"GET /new-route", 404}, {"POST /connections/pg", 405}, {"GET /dags/other", 403},
	} {
		assert.Equal(t, c.want, s.status(c.request), c.request)
	}
	assert.Equal(t, []string{"pg", "team/db", "/prod/db"}, ids)
}

func TestAnOuterRouterChangesNoVerdict(t *testing.T) {
	s := newServer(t, `shared: {"variables:read": [region]}`)
	s.HandleAll(ok)
	gorilla, standard := mux.NewRouter(), http.NewServeMux()
	gorilla.PathPrefix("/execution/").Handler(s)
	standard.Handle("/execution/", s)
	token := s.tokens.Token(tiToken.Claims{Subject: testkit.A})
	for _, outer := range []http.Handler{gorilla, standard} {
		assert.Equal(t, http.StatusOK, call(outer, token, "GET /execution/variables/region").Code)
		assert.Equal(t, http.StatusForbidden, call(outer, token, "GET /execution/variables/salary").Code)
	}
	assert.Equal(t, 2, strings.Count(s.log.String(), "route=/execution/variables/{variable_key:.+} "), s.log.String())
}

func TestBadWiringIsCaughtAtTheStart(t *testing.T) {
	s := newServer(t, "deny: {}")
	s.Handle("GET /health", ok)
	s.HandleAll(ok)
	for _, route := range []string{"GET /health", "GET /helth", "POST /health", "/health", "GET /variables/{key}", "* /{rest}"} {
		assert.Panics(t, func() { s.Handle(route, ok) }, route)
	}
	assert.Panics(t, func() { s.Handle("GET /health/ping", nil) })
	assert.Panics(t, func() { s.HandleAll(ok) })

	_, err := execution.New(execution.Config{})
	assert.ErrorContains(t, err, "JWTBearer")
	_, err = execution.New(execution.Config{Authenticate: middleware.JWTBearer(val), Policy: func() *policy.Policy { return mustParse("dags: {}") }})
	assert.ErrorContains(t, err, `policy.yaml:1: the policy has the section "dags", which needs Config.CallerOf`)
}

func TestWhatCannotBeCheckedIsRefused(t *testing.T) {
	unchecked := newServer(t, "deny: {}", func(cfg *execution.Config) { cfg.Authenticate = func(h http.Handler) http.Handler { return h } })
	unchecked.HandleAll(ok)
	assert.Equal(t, http.StatusInternalServerError, unchecked.status("GET /dags/etl"))

	s := newServer(t, "deny: {}", withoutCallers)
	s.HandleAll(ok)
	assert.Equal(t, http.StatusOK, s.status("GET /dags/other"))
	s.policy = mustParse("dags: {}")
	assert.Equal(t, http.StatusInternalServerError, s.status("GET /dags/other"))
}

func TestAFailedLookUpOfTheCallerIsRetried(t *testing.T) {
	for _, reportOnly := range []bool{false, true} {
		fault := errors.New("the database is down")
		s := newServer(t, "deny: {}", func(cfg *execution.Config) {
			cfg.ReportOnly = reportOnly
			cfg.CallerOf = func(*http.Request) (policy.Caller, bool, error) { return policy.Caller{DagID: "etl"}, true, fault }
		})
		s.HandleAll(ok)
		assert.Equal(t, http.StatusServiceUnavailable, s.status("GET /dags/etl"))
		assert.Contains(t, s.log.String(), "the database is down")
		fault = nil
		assert.Equal(t, http.StatusOK, s.status("GET /dags/etl"))
	}
}

func TestAnUnknownCallerHasNoDagWhateverElseIsReturned(t *testing.T) {
	s := newServer(t, `shared: {"connections:read": [logs]}`, func(cfg *execution.Config) {
		cfg.CallerOf = func(*http.Request) (policy.Caller, bool, error) { return policy.Caller{DagID: "etl"}, false, nil }
	})
	s.HandleAll(ok)
	for request, want := range map[string]int{
		"PATCH /task-instances/{A}/run": 200, "GET /connections/logs": 200, "GET /dags/etl": 403, "PUT /task-instances/{A}/heartbeat": 403,
	} {
		assert.Equal(t, want, s.status(request), request)
	}
}

func TestADagOnReportIsLoggedAndThenEnforced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t, "dags: {etl: {report_only_until: "+time.Now().UTC().Format(time.DateOnly)+"}}")
		s.HandleAll(ok)
		assert.Equal(t, http.StatusOK, s.status("GET /connections/pg"))
		assert.Regexp(t, `outcome=would_refuse reason=not_granted .*resource=pg .*lacks the grant`, s.log.String())
		time.Sleep(24 * time.Hour)
		assert.Equal(t, http.StatusForbidden, s.status("GET /connections/pg"))
	})
}

func TestEachUseThatNeedsAGrantIsRecorded(t *testing.T) {
	var uses []string
	s := newServer(t, `shared: {"assets:write": [a]}`, func(cfg *execution.Config) {
		cfg.Record = func(_ *http.Request, use execution.Use) {
			assert.Equal(t, use.Outcome == audit.Allowed, use.Err == nil)
			uses = append(uses, strings.Join([]string{use.Caller.DagID, use.Access.Name, string(use.Outcome)}, " "))
		}
	})
	s.HandleAll(ok)
	const state = "PATCH /task-instances/{A}/state "
	for _, request := range []string{"GET /dags/etl", state + `{"task_outlets": [{"name": "a"}]}`, state + `{"task_outlets": [{"name": "a"}, {"name": "b"}, {"name": "c"}]}`, "GET /new-route"} {
		s.status(request)
	}
	assert.Equal(t, []string{"etl a allowed", "etl a allowed", "etl b refused", "etl c refused", "etl  refused"}, uses)
}

func TestTheObserverIsToldOfWhatWouldBeRefusedThoughRecordIsSet(t *testing.T) {
	var told []string
	tokens := tokentest.New(t)
	s := newServer(t, "deny: {}", func(cfg *execution.Config) {
		cfg.ReportOnly = true
		cfg.Record = func(_ *http.Request, use execution.Use) { told = append(told, "record "+string(use.Outcome)) }
		cfg.Authenticate = middleware.JWTBearer(tokens.Validator, middleware.WithLogger(testkit.Quiet), middleware.WithObserver(func(_ context.Context, d audit.Decision) {
			if d.Outcome != audit.Allowed {
				told = append(told, "observer "+string(d.Outcome))
			}
		}))
	})
	s.tokens = tokens
	s.HandleAll(ok)
	assert.Equal(t, http.StatusOK, s.status("GET /connections/pg"))
	assert.Equal(t, []string{"record would_refuse", "observer would_refuse"}, told)
}

func TestACallThatNoGrantAllowsIsToldTheCause(t *testing.T) {
	s := newServer(t, "deny: {}")
	s.HandleAll(ok)
	for request, cause := range map[string]string{
		"GET /new-route": "the route is not known",
		"GET /dag-runs/count?dag_id=etl&dag_id=b":                                  "the query repeats dag_id",
		setState + `{"next_kwargs": {"a": {"__classname__": "pandas.DataFrame"}}}`: `the class \"pandas.DataFrame\"`,
		setState + strings.Repeat(" ", 16<<20+1):                                   "larger than 16 MiB",
	} {
		assert.Contains(t, s.answer(request).Body.String(), cause)
	}
}

func TestANilPolicyIsAFaultInWiring(t *testing.T) {
	for _, adjust := range []func(*execution.Config){withoutCallers, func(*execution.Config) {}} {
		s := newServer(t, "deny: {}", adjust, func(cfg *execution.Config) { cfg.Policy = func() *policy.Policy { return nil } })
		s.HandleAll(ok)
		assert.Equal(t, http.StatusInternalServerError, s.status("GET /connections/pg"))
		assert.Contains(t, s.log.String(), "Config.Policy returned nil")
	}
}

func TestEachListedRouteCanBeHandled(t *testing.T) {
	s := newServer(t, `shared: {"connections:read": ["*"]}`)
	for _, route := range s.Routes() {
		s.Handle(route.Method+" "+route.Path, testkit.Status(http.StatusAccepted))
	}
	assert.Equal(t, []int{202, 202}, []int{s.status("GET /connections/pg"), s.status("GET /connections/team/db")})
}

func TestReserveHoldsOnReportAndOnEveryRoute(t *testing.T) {
	s := newServer(t, `{reserve: {connections: [payroll], variables: [salary, keys]}, dags: {etl: {report_only_until: 2999-01-01}}}`,
		func(cfg *execution.Config) { cfg.ReportOnly = true })
	s.HandleAll(ok)
	assert.Equal(t, http.StatusOK, s.status("GET /connections/pg"))
	for _, request := range []string{
		"GET /connections/payroll", "POST /connections/Payroll", "GET /variables/salary", "PUT /variables/salary", "DELETE /variables//salary", "GET /variables/keys",
	} {
		assert.Contains(t, s.answer(request).Body.String(), `is reserved"}`, request)
	}
	assert.Regexp(t, `reason=reserved .*resource=payroll .*policy.yaml:1 reserves the name`, s.log.String())
}

func TestRefusalsFollowTheOptionsOfJWTBearer(t *testing.T) {
	var reasons []audit.Reason
	observe := func(_ context.Context, d audit.Decision) {
		if d.Outcome != audit.Allowed {
			reasons = append(reasons, d.Reason)
		}
	}
	tokens := tokentest.New(t)
	s := newServer(t, "deny: {}", func(cfg *execution.Config) {
		cfg.Observer = observe
		cfg.Authenticate = middleware.JWTBearer(tokens.Validator, middleware.WithLogger(testkit.Quiet), middleware.WithObserver(observe),
			middleware.WithErrorHandler(func(w http.ResponseWriter, _ *http.Request, _ *middleware.Refusal) { w.WriteHeader(http.StatusTeapot) }))
	})
	s.tokens = tokens
	s.HandleAll(ok)
	assert.Equal(t, []int{http.StatusTeapot, http.StatusForbidden}, []int{s.status("GET /connections/pg"), s.status("GET /dags/../health")})
	assert.Equal(t, []audit.Reason{audit.NotGranted, audit.BadRequest}, reasons)
}

func TestOnlyATrustedInProcessCallerPassesThePolicy(t *testing.T) {
	s := newServer(t, "deny: {}")
	s.HandleAll(ok)
	for want, transport := range map[int]http.RoundTripper{
		http.StatusOK: middleware.InProcess(s), http.StatusForbidden: testkit.Must(middleware.InProcessAs(s, tiToken.Claims{Subject: testkit.A})),
	} {
		resp, err := (&http.Client{Transport: transport}).Get("http://in-process/execution/connections/pg")
		require.NoError(t, err)
		_, _ = io.Copy(io.Discard, resp.Body)
		require.NoError(t, resp.Body.Close())
		assert.Equal(t, want, resp.StatusCode)
	}
}

func TestAnInProcessCallerThatTakesAnotherTokenIsNotTrusted(t *testing.T) {
	tokens := tokentest.New(t)
	confined := testkit.Must(tokens.Validator.Validate(t.Context(), tokens.Token(tiToken.Claims{})))
	s := newServer(t, "deny: {}", func(cfg *execution.Config) {
		bearer := cfg.Authenticate
		cfg.Authenticate = func(next http.Handler) http.Handler {
			return bearer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				next.ServeHTTP(w, r.WithContext(tiToken.NewContext(r.Context(), confined)))
			}))
		}
	})
	s.HandleAll(ok)
	resp, err := (&http.Client{Transport: middleware.InProcess(s)}).Get("http://in-process/execution/connections/pg")
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	assert.Equal(t, http.StatusForbidden, resp.StatusCode)
}

func TestAHandlerThatFiltersKeysNeedsNoPatternForAllInTheToken(t *testing.T) {
	for filters, want := range map[bool]int{false: http.StatusForbidden, true: http.StatusOK} {
		s := newServer(t, "deny: {}", withoutCallers, func(cfg *execution.Config) { cfg.ListsOnlyGrantedKeys = filters })
		s.HandleAll(ok)
		token := s.tokens.Token(tiToken.Claims{Grants: tiToken.Grants{"variables:read": {"a*"}}})
		assert.Equal(t, want, call(s, token, "GET /execution/variables/keys").Code)
	}
}

func TestANewerVersionIsLoggedOnce(t *testing.T) {
	s := newServer(t, "deny: {}")
	s.HandleAll(ok)
	for _, version := range []string{execution.Version, "2099-01-01", "2099-01-02"} {
		s.status("GET /dags/etl")
		call(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.Header.Set("Airflow-API-Version", version)
			s.ServeHTTP(w, r)
		}), s.tokens.Token(tiToken.Claims{}), "GET /execution/dags/etl")
	}
	assert.Regexp(t, `^[^\n]*newer API version[^\n]* version=2099-01-01 [^\n]*\n$`, s.log.String())
}

func TestTheRoutesAreUnderThePathOfTheBaseURL(t *testing.T) {
	root := func(baseURL string) (string, error) {
		api, err := execution.New(execution.Config{Authenticate: middleware.JWTBearer(val), BaseURL: baseURL})
		if err != nil {
			return "", err
		}
		root, _, _ := strings.Cut(api.Routes()[0].Path, "/execution/")
		return root, nil
	}
	for baseURL, want := range map[string]string{"": "", "/": "", "http://host:8080": "", "https://host/a/b/": "/a/b", "/airflow": "/airflow"} {
		assert.Equal(t, want, testkit.Must(root(baseURL)))
	}
	for _, baseURL := range []string{"airflow", "http://host/a//b", "http://host/a/..", "http://host/{x}", "http://host/a%2Fb", "http://[", "http://host//"} {
		_, err := root(baseURL)
		assert.ErrorContains(t, err, "base_url", baseURL)
	}
}

func TestTheTableUsesEveryKindOfGrantAndNoOther(t *testing.T) {
	var kinds []string
	for _, route := range newServer(t, "deny: {}").Routes() {
		if !route.Public {
			for _, match := range regexp.MustCompile(`(\w+:\w+)\{`).FindAllStringSubmatch(strings.TrimPrefix(route.Rules[len(route.Rules)-1], "dag:"), -1) {
				kinds = append(kinds, match[1])
			}
		}
	}
	slices.Sort(kinds)
	assert.ElementsMatch(t, policy.Kinds(), slices.Compact(kinds))
}
