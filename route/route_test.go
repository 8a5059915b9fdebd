package route_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const passed = testkit.Status(http.StatusNoContent)

func root(is *tokentest.Issuer, r *mux.Router) *route.Group {
	return route.New(r, middleware.JWTBearer(is.Validator, middleware.WithLogger(testkit.Quiet)), reissue.ReissueMiddleware(is.Generator))
}

func table(is *tokentest.Issuer) *mux.Router {
	r := mux.NewRouter()
	api := root(is, r).Define(middleware.Vocabulary{SelfChecks: []middleware.SelfCheck{{Scope: "ct:self", Variable: "ct", Noun: "test"}}})
	api.Public("GET", "/health", passed)
	api.Handle("GET", "/plain", passed)
	api.Handle("GET", "/pattern/{task_instance_id:[0-9a-f-]+}", passed)
	api.Group("/tests/{ct}", "only:workload").Define(middleware.Vocabulary{TokenTypes: []tiToken.Scope{"callback"}}).Handle("GET", "", passed, "token:callback")
	api.Authorize(middleware.Grant("connections:read", "id")).Handle("GET", "/connections/{id}", passed)

	ti := api.Group("/ti/{task_instance_id}", "only:execution", "ti:self")
	ti.Handle("PATCH", "/run", passed, "token:workload")
	ti.Handle("PUT", "/heartbeat", passed)
	ti.Handle("GET", "/peek", passed, "no:ti:self")
	open := ti.Group("/open", "no:ti:self")
	open.Handle("GET", "/any", passed)
	open.Handle("GET", "/own", passed, "ti:self")

	root(is, r.PathPrefix("/sub/{task_instance_id}").Subrouter()).Handle("", "/x", passed)
	return r
}

func TestScopesAreMergedAtRegistration(t *testing.T) {
	routes, err := route.List(table(tokentest.New(t)))
	require.NoError(t, err)
	var lines []string
	for _, r := range routes {
		lines = append(lines, r.String())
	}
	assert.Equal(t, []string{
		"GET /health public",
		"GET /plain token:execution",
		"GET /pattern/{task_instance_id:[0-9a-f-]+} token:execution ti:self",
		"GET /tests/{ct} token:callback token:workload ct:self",
		"GET /connections/{id} token:execution connections:read{id}",
		"PATCH /ti/{task_instance_id}/run token:execution token:workload ti:self",
		"PUT /ti/{task_instance_id}/heartbeat token:execution ti:self",
		"GET /ti/{task_instance_id}/peek token:execution",
		"GET /ti/{task_instance_id}/open/any token:execution",
		"GET /ti/{task_instance_id}/open/own token:execution ti:self",
		"* /sub/{task_instance_id}/x token:execution ti:self",
	}, lines)
}

func TestEachRouteEnforcesWhatIsListed(t *testing.T) {
	is := tokentest.New(t)
	r, grants := table(is), tiToken.Grants{"connections:read": {"pg"}}
	execution := is.Token(tiToken.Claims{Subject: testkit.A, Grants: grants})
	workload := is.Token(tiToken.Claims{Subject: testkit.A, Grants: grants, Scope: tiToken.ScopeWorkload})
	for _, tc := range []struct {
		method, path string
		want         [3]int // for no token, an execution token and a workload token
	}{
		{"GET", "/health", [3]int{204, 204, 204}},
		{"GET", "/plain", [3]int{401, 204, 403}},
		{"GET", "/pattern/" + testkit.A, [3]int{401, 204, 403}},
		{"GET", "/pattern/" + testkit.B, [3]int{401, 403, 403}},
		{"GET", "/tests/" + testkit.A, [3]int{401, 403, 204}},
		{"GET", "/tests/" + testkit.B, [3]int{401, 403, 403}},
		{"GET", "/connections/pg", [3]int{401, 204, 403}},
		{"GET", "/connections/aws", [3]int{401, 403, 403}},
		{"PATCH", "/ti/" + testkit.A + "/run", [3]int{401, 204, 204}},
		{"PATCH", "/ti/" + testkit.B + "/run", [3]int{401, 403, 403}},
		{"PUT", "/ti/" + testkit.A + "/heartbeat", [3]int{401, 204, 403}},
		{"GET", "/ti/" + testkit.B + "/peek", [3]int{401, 204, 403}},
		{"GET", "/ti/" + testkit.B + "/open/own", [3]int{401, 403, 403}},
		{"POST", "/sub/" + testkit.B + "/x", [3]int{401, 403, 403}},

		{"GET", "/unknown", [3]int{404, 404, 404}},
		{"DELETE", "/plain", [3]int{405, 405, 405}},
		{"GET", "/ti/" + testkit.A + "/../" + testkit.B + "/heartbeat", [3]int{301, 301, 301}},
	} {
		var got [3]int
		for i, token := range []string{"", execution, workload} {
			got[i] = testkit.Call(r, tc.method, tc.path, token).Code
		}
		assert.Equal(t, tc.want, got, "%s %s", tc.method, tc.path)
	}

	is.Advance(9 * time.Minute)
	assert.NotEmpty(t, testkit.Call(r, "GET", "/plain", execution).Header().Get("Refreshed-API-Token"))
}

func TestAPreflightReachesNoHandler(t *testing.T) {
	r := table(tokentest.New(t))
	for path, want := range map[string]int{"/plain": 405, "/sub/" + testkit.A + "/x": 401} {
		req, rec := httptest.NewRequest(http.MethodOptions, path, nil), httptest.NewRecorder()
		req.Header.Set("Origin", "https://other.test")
		req.Header.Set("Access-Control-Request-Method", "GET")
		r.ServeHTTP(rec, req)
		assert.Equal(t, want, rec.Code, path)
	}
}

func TestListNamesEveryRouteWithNoPolicy(t *testing.T) {
	r := table(tokentest.New(t))
	r.Handle("/forgotten", passed).Methods("GET")
	r.PathPrefix("/deep").Subrouter().Handle("/forgotten", passed)
	mounted := mux.NewRouter()
	mounted.Handle("/mounted/forgotten", passed)
	r.PathPrefix("/mounted").Handler(mounted)

	routes, err := route.List(r)
	assert.Len(t, routes, 11)
	for _, name := range []string{"GET /forgotten has", "* /deep/forgotten has", "* /mounted/forgotten has"} {
		assert.ErrorContains(t, err, name)
	}
}

func TestAMistakePanicsAndNamesTheRoute(t *testing.T) {
	api := root(tokentest.New(t), mux.NewRouter())
	for want, register := range map[string]func(){
		"GET /a: unknown scope":                func() { api.Handle("GET", "/a", passed, "token:wrokload") },
		"needs the path variable {task_instan": func() { api.Handle("GET", "/{task_id}", passed, "ti:self") },
		"needs the path variable {conn_id}":    func() { api.Authorize(middleware.Grant("k", "conn_id")).Handle("GET", "/{id}", passed) },
		"must start with a slash":              func() { api.Handle("GET", "a", passed) },
		"GET /a: the handler is nil":           func() { api.Public("GET", "/a", nil) },
		"use Group":                            func() { api.Handle("GET", "/a", mux.NewRouter()) },
		"would hide its routes":                func() { api.Handle("GET", "/a", http.NewServeMux()) },
		"unknown scope":                        func() { api.Group("/a", "public") },
		"needs a router and a JWTBearer":       func() { route.New(mux.NewRouter(), nil) },
	} {
		func() {
			defer func() { assert.Contains(t, fmt.Sprint(recover()), want) }()
			register()
		}()
	}
}

func TestATasksIDIsHeldUnderAnyName(t *testing.T) {
	is := tokentest.New(t)
	token := is.Token(tiToken.Claims{Subject: testkit.A})
	for template, held := range map[string]bool{
		"/task-instances/{id}/heartbeat": true, "/task-instances/{x:[0-9a-f-]{36}}": true, "/Task_Instances/{task_id}": true,
		"/task-instances/ti-{id}": true, "/task-reschedules/{id}/start_date": true, "/hitlDetails/{id}": true, "/store/ti/{id}/k": true,
		"/x/{taskInstanceID}": true, "/x/{task-instance-id}": true, "/x/{TASK_INSTANCE_ID}": true, "/x/{ti_id}": true,
		"/task-instances/previous/{dag_id}": false, "/x/{task_id}": false, "/subtask-instances/{id}": false, "/x/{id}/task-instances": false,
	} {
		call := func(r *mux.Router, task string) int {
			return testkit.Call(r, "GET", regexp.MustCompile(`\{.*\}`).ReplaceAllString(template, task), token).Code
		}
		for _, scopes := range [][]string{nil, {"no:ti:self"}, {"ti:self"}} {
			if slices.Contains(scopes, "ti:self") && !held {
				continue // It panics.
			}
			r := mux.NewRouter()
			root(is, r).Handle("GET", template, passed, scopes...)
			want := held && !slices.Contains(scopes, "no:ti:self")
			assert.Equal(t, http.StatusNoContent, call(r, testkit.A), template)
			assert.Equal(t, want, call(r, testkit.B) == http.StatusForbidden, template)
			assert.Equal(t, want, slices.Equal(testkit.Must(route.List(r))[0].SelfChecks, []string{"ti:self"}), template)
		}
	}
}

func TestEveryVariableThatNamesATaskIsHeld(t *testing.T) {
	is, r := tokentest.New(t), mux.NewRouter()
	root(is, r.PathPrefix("/task-instances").Queries("ti_id", "{ti_id}").Subrouter()).Group("/{id}").Handle("GET", "/{task_instance_id}", passed)
	for ids, want := range map[[3]any]int{
		{testkit.A, testkit.A, testkit.A}: 204, {testkit.B, testkit.A, testkit.A}: 403, {testkit.A, testkit.B, testkit.A}: 403, {testkit.A, testkit.A, testkit.B}: 403,
	} {
		assert.Equal(t, want, testkit.Call(r, "GET", fmt.Sprintf("/task-instances/%s/%s?ti_id=%s", ids[:]...), is.Token(tiToken.Claims{Subject: testkit.A})).Code)
	}
}

func TestCallbackIDIsHeldOnlyWhereItIsKnownToBeTheSubject(t *testing.T) {
	is := tokentest.New(t)
	ownType := middleware.Vocabulary{TokenTypes: []tiToken.Scope{"callback"}}
	ownCheck := func(variable string) middleware.Vocabulary {
		return middleware.Vocabulary{SelfChecks: []middleware.SelfCheck{{Scope: "cb:self", Variable: variable, Noun: "hook"}}}
	}
	both := middleware.Vocabulary{TokenTypes: ownType.TokenTypes, SelfChecks: ownCheck("callback_id").SelfChecks}
	for name, tc := range map[string]struct {
		words        middleware.Vocabulary
		scopes, noun string // noun is empty if another's id passes
	}{
		"a route for callback tokens":        {scopes: "only:callback", noun: "callback ID"},
		"a route for them too":               {scopes: "token:callback", noun: "callback ID"},
		"waived":                             {scopes: "only:callback no:cb:self"},
		"a route for tasks":                  {},
		"a route for tasks that asks":        {scopes: "cb:self", noun: "callback ID"},
		"a program's own type":               {words: ownType, scopes: "only:callback"},
		"a program's own type, asking":       {words: ownType, scopes: "only:callback cb:self", noun: "callback ID"},
		"a program's own check":              {words: ownCheck("callback_id"), noun: "hook"},
		"its own check of another variable":  {words: ownCheck("hook_id"), scopes: "only:callback"},
		"a program's own type and own check": {words: both, scopes: "only:callback cb:self", noun: "hook"},
	} {
		r, claims := mux.NewRouter(), tiToken.Claims{Subject: testkit.A}
		root(is, r).Define(tc.words).Handle("PATCH", "/callbacks/{callback_id}/run", passed, strings.Fields(tc.scopes)...)
		if strings.Contains(tc.scopes, ":callback") {
			claims.Scope = tiToken.ScopeCallback
		}
		assert.Equal(t, http.StatusNoContent, testkit.Call(r, "PATCH", "/callbacks/"+testkit.A+"/run", is.Token(claims)).Code, name)
		foreign := testkit.Call(r, "PATCH", "/callbacks/"+testkit.B+"/run", is.Token(claims))
		if tc.noun == "" {
			assert.Equal(t, http.StatusNoContent, foreign.Code, name)
		} else {
			assert.JSONEq(t, `{"detail": "Token subject does not match `+tc.noun+`"}`, foreign.Body.String(), name)
		}
	}
}
