package middleware_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

func ownerOf(_ context.Context, resource string) (string, error) {
	if resource == "pg_broken" {
		return "", errors.New("the database is down")
	}
	return map[string]string{"pg_a": "a", "pg_b": "b"}[resource], nil
}

var connection = middleware.Authorize(middleware.Grant("connections:read", "id"), middleware.Team("id", ownerOf))(passed)

func TestGrantsAndTeamsConfineAToken(t *testing.T) {
	is := tokentest.New(t)
	pg := tiToken.Grants{"connections:read": {"pg_*"}}
	for _, tc := range []struct {
		name         string
		claims       tiToken.Claims
		resource     string
		want, strict int
	}{
		{"a plain token", tiToken.Claims{}, "aws", 204, 403},
		{"granted", tiToken.Claims{Grants: pg}, "pg_shared", 204, 204},
		{"not granted", tiToken.Claims{Grants: pg}, "aws", 403, 403},
		{"another kind", tiToken.Claims{Grants: tiToken.Grants{"variables:read": {"*"}}}, "aws", 403, 403},
		{"empty grants", tiToken.Claims{Grants: tiToken.Grants{}}, "aws", 403, 403},
		{"own team", tiToken.Claims{Grants: pg, Team: "a"}, "pg_a", 204, 204},
		{"no owner", tiToken.Claims{Grants: pg, Team: "a"}, "pg_shared", 204, 204},
		{"another team", tiToken.Claims{Grants: pg, Team: "a"}, "pg_b", 403, 403},
		{"no team", tiToken.Claims{}, "pg_a", 403, 403},
		{"own team, not granted", tiToken.Claims{Grants: tiToken.Grants{}, Team: "a"}, "pg_a", 403, 403},
		{"failing look-up", tiToken.Claims{Grants: pg}, "pg_broken", 503, 503},
		{"not granted, so not looked up", tiToken.Claims{Grants: tiToken.Grants{}}, "pg_broken", 403, 403},
	} {
		for want, options := range map[*int][]middleware.Option{&tc.want: nil, &tc.strict: {middleware.WithStrictGrants()}} {
			for router, r := range routers(is, "/c/{id}", connection, options...) {
				rec := testkit.Call(r, "GET", "/c/"+tc.resource, is.Token(tc.claims))
				assert.Equal(t, *want, rec.Code, "%s on %s, %d options", tc.name, router, len(options))
				if *want == http.StatusForbidden {
					assertRefusal(t, rec, *want, "Token does not have access to this resource")
				}
			}
		}
	}
}

func TestAnInnerJWTBearerCannotRelaxStrictGrants(t *testing.T) {
	is := tokentest.New(t)
	r := routers(is, "/c/{id}", middleware.JWTBearer(is.Validator, quiet)(connection), middleware.WithStrictGrants())["gorilla"]
	assert.Equal(t, http.StatusForbidden, testkit.Call(r, "GET", "/c/aws", is.Token(tiToken.Claims{})).Code)
}

func TestAMalformedClaimOpensNothing(t *testing.T) {
	key := testkit.Key("HS512")
	is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key = key })
	for name, value := range map[string]any{"grants": "*", "team": []string{"a"}} {
		token := testkit.Sign(key, testkit.Claims(is.Now(), map[string]any{name: value}))
		assert.Equal(t, http.StatusForbidden, testkit.Call(routers(is, "/c/{id}", connection)["gorilla"], "GET", "/c/pg_a", token).Code, name)
	}
}

func TestAnInnerJWTBearerInheritsTheOptionsThatItLacks(t *testing.T) {
	is := tokentest.New(t)
	var seen []string
	observer := func(name string) middleware.Option {
		return middleware.WithObserver(func(_ context.Context, d audit.Decision) { seen = append(seen, name+" "+string(d.Reason)) })
	}
	answer := func(status int) middleware.Option {
		return middleware.WithErrorHandler(func(w http.ResponseWriter, _ *http.Request, _ *middleware.Refusal) { w.WriteHeader(status) })
	}
	call := func(inner ...middleware.Option) int {
		seen = nil
		h := middleware.JWTBearer(is.Validator, append(inner, middleware.WithStrictGrants())...)(connection)
		r := routers(is, "/c/{id}", h, observer("log"), middleware.WithObserver(nil), observer("metrics"), answer(418))["gorilla"]
		return testkit.Call(r, "GET", "/c/aws", is.Token(tiToken.Claims{})).Code
	}

	assert.Equal(t, 418, call())
	assert.Equal(t, []string{"log ok", "metrics ok", "log not_granted", "metrics not_granted"}, seen)
	assert.Equal(t, 404, call(observer("inner"), answer(404)))
	assert.Equal(t, []string{"log ok", "metrics ok", "inner not_granted"}, seen)
}

func TestAnEmptyWildcardIsJudgedLikeAnyName(t *testing.T) {
	is := tokentest.New(t)
	r := http.NewServeMux()
	r.Handle("/c/{id...}", middleware.JWTBearer(is.Validator, quiet)(connection))
	assert.Equal(t, http.StatusNoContent, testkit.Call(r, "GET", "/c/", is.Token(tiToken.Claims{})).Code)
	assert.Equal(t, http.StatusForbidden, testkit.Call(r, "GET", "/c/", is.Token(tiToken.Claims{Grants: tiToken.Grants{}})).Code)
}

func TestARuleOfOnesOwnKeepsNoApartFromCouldNotTell(t *testing.T) {
	is := tokentest.New(t)
	for err, want := range map[error]int{nil: 204, fmt.Errorf("private: %w", middleware.ErrForbidden): 403, errors.New("private"): 503} {
		rule := middleware.Rule{Check: func(*http.Request, *tiToken.TIToken, string) error { return err }}
		rec := testkit.Call(middleware.JWTBearer(is.Validator, quiet)(middleware.Authorize(rule)(passed)), "GET", "/", is.Token(tiToken.Claims{}))
		assert.Equal(t, want, rec.Code)
		assert.NotContains(t, rec.Body.String(), "private")
	}

	assert.Panics(t, func() { middleware.Authorize() })
	assert.Panics(t, func() { middleware.Authorize(middleware.Rule{}) })
	assert.Panics(t, func() { middleware.Grant("k", "") })
	assert.Panics(t, func() { middleware.Grant("", "id") })
	assert.Panics(t, func() { middleware.Team("", ownerOf) })
	assert.Panics(t, func() { middleware.Team("id", nil) })
}

func TestTheObserverReceivesEveryDecision(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		is := tokentest.New(t)
		var seen []string
		observe := middleware.WithObserver(func(_ context.Context, d audit.Decision) {
			assert.Equal(t, d.Outcome == audit.Allowed, d.Err == nil)
			seen = append(seen, fmt.Sprintln(d.Stage, d.Outcome, d.Reason, d.Method, d.Route, d.Subject, d.Resource, d.Duration))
		})
		slowOwner := func(ctx context.Context, resource string) (string, error) {
			time.Sleep(time.Second)
			return ownerOf(ctx, resource)
		}
		h := middleware.Authorize(middleware.Grant("connections:read", "id"), middleware.Team("id", slowOwner))(passed)
		r := routers(is, "/c/{id}", h, observe)["gorilla"]
		token := is.Token(tiToken.Claims{Subject: testkit.A, Team: "a", Grants: tiToken.Grants{"connections:read": {"pg_*"}}})

		testkit.Call(r, "GET", "/c/pg_a", "")
		for _, resource := range []string{"pg_a", "aws", "pg_b", "pg_broken"} {
			testkit.Call(r, "GET", "/c/"+resource, token)
		}
		const at = " GET /c/{id} " + testkit.A + " "
		const authenticated = "authenticate allowed ok" + at + " 0s\n"
		assert.Equal(t, []string{
			"authenticate refused missing_token GET /c/{id}   0s\n",
			authenticated, "authorize allowed ok" + at + "pg_a 1s\n",
			authenticated, "authorize refused not_granted" + at + "aws 0s\n",
			authenticated, "authorize refused wrong_team" + at + "pg_b 1s\n",
			authenticated, "authorize failed hook_failed" + at + "pg_broken 1s\n",
		}, seen)

		testkit.Call(routers(is, "/c/{id}", h, observe)["ServeMux"], "GET", "/c/aws", token)
		assert.Equal(t, "authorize refused not_granted"+at+"aws 0s\n", seen[len(seen)-1])
	})
}
