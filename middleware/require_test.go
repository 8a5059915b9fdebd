package middleware_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// routers returns each kind of router, with h at pattern behind JWTBearer.
func routers(is *tokentest.Issuer, pattern string, h http.Handler, options ...middleware.Option) map[string]http.Handler {
	bearer := middleware.JWTBearer(is.Validator, append([]middleware.Option{quiet}, options...)...)
	all := map[string]http.Handler{}
	for name, r := range map[string]*mux.Router{
		"gorilla": mux.NewRouter(), "gorilla, encoded and unclean": mux.NewRouter().UseEncodedPath().SkipClean(true),
	} {
		r.Use(bearer)
		r.Handle(pattern, h)
		all[name] = r
	}
	standard := http.NewServeMux()
	standard.Handle(pattern, h)
	all["ServeMux"] = bearer(standard)
	return all
}

var custom = middleware.Vocabulary{
	TokenTypes: []tiToken.Scope{"callback"},
	SelfChecks: []middleware.SelfCheck{{Scope: "ct:self", Variable: "connection_test_id", Noun: "connection test ID"}},
}

func TestScopesDecideWhichTypesPass(t *testing.T) {
	is := tokentest.New(t)
	for scopes, admitted := range map[string]string{
		"":                              "execution",
		"token:execution":               "execution",
		"token:workload":                "execution, workload",
		"token:workload token:callback": "callback, execution, workload",
		"only:workload":                 "workload",
		"only:workload only:callback":   "callback, workload",
	} {
		h := middleware.JWTBearer(is.Validator, quiet)(custom.RequireAuth(strings.Fields(scopes)...)(passed))
		for _, scope := range []string{"execution", "workload", "callback"} {
			rec := testkit.Call(h, "GET", "/", is.Token(tiToken.Claims{Scope: tiToken.Scope(scope)}))
			if strings.Contains(admitted, scope) {
				assert.Equal(t, http.StatusNoContent, rec.Code, "%s on %q", scope, scopes)
			} else {
				assertRefusal(t, rec, http.StatusForbidden, "Token type '"+scope+"' not allowed for this endpoint. Allowed types: "+admitted)
			}
		}
		assertRefusal(t, testkit.Call(h, "GET", "/", is.Token(tiToken.Claims{Scope: "admin"})), http.StatusForbidden, "Invalid auth token")
	}
}

func TestAMistakenScopePanicsAtWiringTime(t *testing.T) {
	for _, scopes := range []string{
		"ti:slef", "TI:SELF", "token:", "token:trigger", "only:trigger", "ct:self", "no:ct:self", "workload", "just:workload",
		"only:workload token:execution", "ti:self no:ti:self",
	} {
		assert.Panics(t, func() { middleware.RequireAuth(strings.Fields(scopes)...) }, scopes)
	}
	assert.Panics(t, func() { middleware.RequireAuth("") })
	assert.Panics(t, func() { middleware.Vocabulary{TokenTypes: []tiToken.Scope{""}}.RequireAuth() })
	for _, check := range []middleware.SelfCheck{
		{Scope: "ti:self", Variable: "v", Noun: "n"}, {Scope: "token:self", Variable: "v", Noun: "n"}, {Scope: "cb", Variable: "v", Noun: "n"},
		{Scope: "cb:self", Noun: "n"}, {Scope: "cb:self", Variable: "v"},
	} {
		assert.Panics(t, func() { middleware.Vocabulary{SelfChecks: []middleware.SelfCheck{check}}.RequireAuth() }, "%+v", check)
	}
}

func TestASelfCheckHoldsATokenToItsOwnPath(t *testing.T) {
	is := tokentest.New(t)
	token := is.Token(tiToken.Claims{Subject: testkit.A})
	for _, tc := range []struct{ scope, variable, noun string }{
		{"ti:self", "task_instance_id", "task instance ID"}, {"ct:self", "connection_test_id", "connection test ID"},
		{"cb:self", "callback_id", "callback ID"},
	} {
		for name, r := range routers(is, "/x/{"+tc.variable+"}", custom.RequireAuth(tc.scope)(passed)) {
			assert.Equal(t, http.StatusNoContent, testkit.Call(r, "GET", "/x/"+testkit.A, token).Code, name)
			for _, other := range []string{testkit.B, strings.ToUpper(testkit.A), strings.ReplaceAll(testkit.A, "-", ""), "x"} {
				assertRefusal(t, testkit.Call(r, "GET", "/x/"+other, token), http.StatusForbidden, "Token subject does not match "+tc.noun)
			}
		}
	}
}

func TestAVocabularysOwnCallbackWordsKeepTheirMeaning(t *testing.T) {
	is := tokentest.New(t)
	token := is.Token(tiToken.Claims{Subject: testkit.A, Scope: "callback"})
	for variable, noun := range map[string]string{"callback_id": "callback ID", "hook": "hook"} {
		words := middleware.Vocabulary{
			TokenTypes: []tiToken.Scope{"callback"},
			SelfChecks: []middleware.SelfCheck{{Scope: "cb:self", Variable: variable, Noun: noun}},
		}
		for name, r := range routers(is, "/x/{"+variable+"}", words.RequireAuth("only:callback", "cb:self")(passed)) {
			assert.Equal(t, http.StatusNoContent, testkit.Call(r, "GET", "/x/"+testkit.A, token).Code, name)
			assertRefusal(t, testkit.Call(r, "GET", "/x/"+testkit.B, token), http.StatusForbidden, "Token subject does not match "+noun)
		}
	}
}

func TestTheCheckSeesTheValueThatTheHandlerSees(t *testing.T) {
	is := tokentest.New(t)
	token := is.Token(tiToken.Claims{Subject: testkit.A})
	reached := 0
	h := middleware.RequireAuth("ti:self")(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		reached++
		assert.Equal(t, testkit.A, mux.Vars(r)["task_instance_id"]+r.PathValue("task_instance_id"), r.RequestURI)
	}))
	for _, r := range routers(is, "/ti/{task_instance_id}/run", h) {
		for _, path := range []string{
			"/ti/%s/run", "/ti/%s%%2F..%%2F%s/run", "/ti/%s/../%s/run", "/ti/%s/%%2e%%2e/%s/run", "/ti//%s/run", "/ti/%s%%2Frun",
			"/ti/%s%%00/run", "/ti/%s%%20/run", "/ti/%s;%s/run", "/ti/%s/run?task_instance_id=%s",
		} {
			for _, ids := range [][]any{{testkit.A, testkit.B}, {testkit.B, testkit.A}, {"%30" + testkit.A[1:], testkit.B}, {"%30" + testkit.B[1:], testkit.A}} {
				testkit.Call(r, "GET", fmt.Sprintf(path, ids[:strings.Count(path, "%s")]...), token)
			}
		}
	}
	assert.Equal(t, 12, reached, "only the paths that name A may pass, and they must")
}

func TestAWiringFaultIsLoggedAndLetsNothingThrough(t *testing.T) {
	log, is := captureDefaultLog(t), tokentest.New(t)
	bearer, self := middleware.JWTBearer(is.Validator), middleware.RequireAuth("ti:self")
	gorilla := func(pattern string, h http.Handler) http.Handler {
		r := mux.NewRouter()
		r.Handle(pattern, h)
		return r
	}
	nested := http.NewServeMux()
	nested.Handle("/{first}/{task_instance_id}", gorilla("/{task_instance_id}/{second}", bearer(self(passed))))

	for _, tc := range []struct {
		name    string
		handler http.Handler
		logged  string
	}{
		{"outside the router", bearer(self(gorilla("/{task_instance_id}/{x}", passed))), "mount the check inside the router"},
		{"misspelt variable", bearer(gorilla("/{task_id}/{x}", self(passed))), "check its spelling"},
		{"no JWTBearer", gorilla("/{task_instance_id}/{x}", self(passed)), "RequireAuth has no JWTBearer"},
		{"JWTBearer after it", middleware.RequireAuth()(bearer(passed)), "RequireAuth has no JWTBearer"},
		{"two routers disagree", nested, "different values"},
		{"a rule with no JWTBearer", gorilla("/{a}/{b}", middleware.Authorize(middleware.Grant("k", "a"))(passed)), "Authorize has no JWTBearer"},
		{"a rule's misspelt variable", bearer(gorilla("/{a}/{b}", middleware.Authorize(middleware.Grant("k", "c"))(passed))), "no path variable {c}"},
		{"the same, before a sound rule", bearer(gorilla("/{a}/{b}", middleware.Authorize(middleware.Grant("k", "c"), middleware.Grant("k", "a"))(passed))), "no path variable {c}"},
	} {
		before := len(log.String())
		rec := testkit.Call(tc.handler, "GET", "/"+testkit.A+"/"+testkit.B, is.Token(tiToken.Claims{Subject: testkit.A}))
		assertRefusal(t, rec, http.StatusInternalServerError, "Internal server error")
		assert.Contains(t, log.String()[before:], "level=ERROR", tc.name)
		assert.Contains(t, log.String()[before:], tc.logged, tc.name)
	}
}

func TestAnyRouterThatSetsPathValueWillDo(t *testing.T) {
	req, rec := tokentest.New(t).Request("GET", "/", nil, tiToken.Claims{Subject: testkit.A}), httptest.NewRecorder()
	req.SetPathValue("task_instance_id", testkit.A)
	middleware.RequireAuth("ti:self")(passed).ServeHTTP(rec, req)
	assert.Equal(t, http.StatusNoContent, rec.Code)
}

func TestTwoRoutersMayAgreeOnAVariable(t *testing.T) {
	is, outer := tokentest.New(t), http.NewServeMux()
	outer.Handle("/{task_instance_id}", routers(is, "/{task_instance_id}", middleware.RequireAuth("ti:self")(passed))["gorilla"])
	assert.Equal(t, http.StatusNoContent, testkit.Call(outer, "GET", "/"+testkit.A, is.Token(tiToken.Claims{Subject: testkit.A})).Code)
}
