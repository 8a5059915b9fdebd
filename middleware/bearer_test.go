package middleware_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const passed = testkit.Status(http.StatusNoContent)

var quiet = middleware.WithLogger(testkit.Quiet)

// whoami answers with the subject that a handler sees.
var whoami = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	tok, _ := tiToken.FromContext(r.Context())
	fmt.Fprint(w, tok.ID())
})

func assertRefusal(t *testing.T, rec *httptest.ResponseRecorder, status int, detail string) {
	t.Helper()
	assert.Equal(t, status, rec.Code)
	assert.Equal(t, "application/json", rec.Header().Get("Content-Type"))
	assert.Equal(t, "nosniff", rec.Header().Get("X-Content-Type-Options"))
	assert.JSONEq(t, fmt.Sprintf(`{"detail": %q}`, detail), rec.Body.String())
}

func withHeader(h http.Handler, authorization ...string) *httptest.ResponseRecorder {
	req, rec := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
	req.Header["Authorization"] = authorization
	h.ServeHTTP(rec, req)
	return rec
}

func captureDefaultLog(t *testing.T) *testkit.Log {
	t.Helper()
	log, before := new(testkit.Log), slog.Default()
	slog.SetDefault(log.Logger())
	t.Cleanup(func() { slog.SetDefault(before) })
	return log
}

func TestTheHeaderIsReadAsAirflowReadsIt(t *testing.T) {
	is := tokentest.New(t)
	h, token := middleware.JWTBearer(is.Validator, quiet)(whoami), is.Token(tiToken.Claims{Subject: testkit.A})

	for _, good := range [][]string{{"Bearer " + token}, {"bEARER " + token}, {"Bearer   " + token + " "}, {"Bearer " + token, "Bearer second"}} {
		assert.Equal(t, testkit.A, withHeader(h, good...).Body.String())
	}
	for _, missing := range [][]string{nil, {""}, {"Bearer"}, {"Bearer  "}, {"Basic " + token}, {token}, {"Bearer\t" + token}} {
		rec := withHeader(h, missing...)
		assertRefusal(t, rec, http.StatusUnauthorized, "Missing auth token")
		assert.Equal(t, "Bearer", rec.Header().Get("WWW-Authenticate"))
	}
	for _, invalid := range [][]string{{"Bearer x"}, {"Bearer " + token + " x"}, {"Bearer first", "Bearer " + token}} {
		assertRefusal(t, withHeader(h, invalid...), http.StatusForbidden, "Invalid auth token")
	}
	assert.Equal(t, http.StatusUnauthorized, testkit.Call(h, "GET", "/?access_token="+token, "").Code)
}

func FuzzHeader(f *testing.F) {
	val := testkit.Must(tiToken.NewValidator(tiToken.Config{Key: testkit.Key("HS512"), Now: func() time.Time { return time.Unix(0, 0) }}))
	h, token := middleware.JWTBearer(val, quiet)(passed), testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Unix(0, 0), nil))
	for _, seed := range []string{"Bearer " + token, "bearer  " + token, "Basic " + token, "Bearer ", "Bearer a.b.c"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		status := withHeader(h, header).Code
		require.Contains(t, []int{http.StatusNoContent, http.StatusUnauthorized, http.StatusForbidden}, status)
		words := strings.Fields(header)
		if status == http.StatusNoContent {
			require.Equal(t, []string{"bearer", token}, []string{strings.ToLower(words[0]), strings.Join(words[1:], " ")})
		}
	})
}

func TestTheClientLearnsNoReasonAndTheLogNoToken(t *testing.T) {
	key, now := testkit.Key("HS512"), time.Now().Truncate(time.Second)
	val := testkit.Must(tiToken.NewValidator(tiToken.Config{Key: key, Issuer: []string{"us"}, Now: func() time.Time { return now }}))
	claims := func(name string, value any) map[string]any {
		return testkit.Claims(now, map[string]any{"iss": "us", name: value})
	}

	for reason, token := range map[audit.Reason]string{
		audit.Malformed:     testkit.Sign(key, claims("sub", "ada")),
		audit.UnknownKey:    testkit.Sign(testkit.Key("EdDSA").WithID("line\nbreak"), claims("", 0)),
		audit.BadSignature:  testkit.Sign(testkit.Must(keys.Secret([]byte("another component's"))), claims("", 0)),
		audit.Expired:       testkit.Sign(key, claims("exp", 1)),
		audit.NotYetValid:   testkit.Sign(key, claims("iat", now.Unix()+11)),
		audit.WrongIssuer:   testkit.Sign(key, claims("iss", "them")),
		audit.WrongAudience: testkit.Sign(key, claims("aud", "apache-airflow")),
	} {
		var log testkit.Log
		rec := testkit.Call(middleware.JWTBearer(val, middleware.WithLogger(log.Logger()))(passed), "GET", "/?t="+token, token)
		assertRefusal(t, rec, http.StatusForbidden, "Invalid auth token")
		assert.Contains(t, log.String(), "reason="+reason)
		assert.Equal(t, 1, strings.Count(log.String(), "\n"))
		assert.NotContains(t, log.String(), testkit.Signature(token))
	}
}

func TestTheLogGivesTheClockSkew(t *testing.T) {
	var log testkit.Log
	is := tokentest.New(t)
	h, token := middleware.JWTBearer(is.Validator, middleware.WithLogger(log.Logger()))(passed), is.Token(tiToken.Claims{})
	is.Advance(-9 * time.Second)
	assert.Equal(t, http.StatusNoContent, testkit.Call(h, "GET", "/", token).Code)
	is.Advance(-2 * time.Second)
	assert.Equal(t, http.StatusForbidden, testkit.Call(h, "GET", "/", token).Code)
	assert.Contains(t, log.String(), "it starts in 11s and the leeway is 10s")
}

func TestKeysOutOfReachGive503UntilTheyAreBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, key := new(testkit.KeyServer), testkit.Key("EdDSA")
		server.Answer(http.StatusInternalServerError, "")
		jwks := testkit.Must(keys.NewJWKS(server.Config()))
		defer jwks.Close()
		is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key, cfg.Trust = key, jwks })
		h, token := middleware.JWTBearer(is.Validator, quiet)(passed), is.Token(tiToken.Claims{})

		rec := testkit.Call(h, "GET", "/", token)
		assertRefusal(t, rec, http.StatusServiceUnavailable, "Authentication is unavailable")
		assert.Equal(t, "5", rec.Header().Get("Retry-After"))

		server.Publish(key)
		time.Sleep(5 * time.Second)
		assert.Equal(t, http.StatusNoContent, testkit.Call(h, "GET", "/", token).Code)

		server.Publish(testkit.Key("EdDSA"))
		time.Sleep(2 * time.Minute)
		assert.Equal(t, http.StatusForbidden, testkit.Call(h, "GET", "/", token).Code, "a cached token goes with its key")
	})
}

type countingSet struct {
	keys.Set
	finds atomic.Int64
}

func (c *countingSet) Find(ctx context.Context, id, algorithm string) ([]*keys.Key, error) {
	c.finds.Add(1)
	return c.Set.Find(ctx, id, algorithm)
}

func TestMountedTwiceItValidatesOnce(t *testing.T) {
	var trust countingSet
	is := tokentest.New(t, func(cfg *tiToken.Config) { trust.Set, cfg.Trust = cfg.Key, &trust })
	var log testkit.Log
	outer, inner := middleware.JWTBearer(is.Validator, middleware.WithLogger(log.Logger())), middleware.JWTBearer(is.Validator)

	rec := testkit.Call(outer(inner(middleware.RequireAuth("only:workload")(passed))), "GET", "/", is.Token(tiToken.Claims{}))
	assert.Equal(t, http.StatusForbidden, rec.Code)
	assert.EqualValues(t, 1, trust.finds.Load())
	assert.Contains(t, log.String(), "wrong_token_type", "the outer options still apply")
}

func TestAnEarlierVerdictCoversOnlyItsOwnValidatorAndToken(t *testing.T) {
	is := tokentest.New(t)
	bearer, token := middleware.JWTBearer(is.Validator, quiet), is.Token(tiToken.Claims{Subject: testkit.A})
	stricter := middleware.JWTBearer(tokentest.New(t).Validator, quiet)
	assert.Equal(t, http.StatusForbidden, testkit.Call(bearer(stricter(passed)), "GET", "/", token).Code)

	swap := func(header string) http.Handler {
		return bearer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.Header.Set("Authorization", header)
			bearer(whoami).ServeHTTP(w, r)
		}))
	}
	assert.Equal(t, testkit.B, testkit.Call(swap("Bearer "+is.Token(tiToken.Claims{Subject: testkit.B})), "GET", "/", token).Body.String())
	assert.Equal(t, http.StatusUnauthorized, testkit.Call(swap(""), "GET", "/", token).Code)

	planted, rec := is.Request("GET", "/", nil, tiToken.Claims{}), httptest.NewRecorder()
	planted.Header.Del("Authorization")
	bearer(passed).ServeHTTP(rec, planted)
	assert.Equal(t, http.StatusUnauthorized, rec.Code, "a token in the context is not a credential")
}

func TestAValidatorForUsersIsAWiringFault(t *testing.T) {
	is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.API = tiToken.RESTAPI })
	rec := testkit.Call(middleware.JWTBearer(is.Validator, quiet)(passed), "GET", "/", is.Token(tiToken.Claims{}))
	assert.Equal(t, http.StatusInternalServerError, rec.Code)
	assert.Panics(t, func() { middleware.JWTBearer(nil) })
}

func TestTheErrorHandlerGetsTheTypedErrorAndCannotLetARequestThrough(t *testing.T) {
	is := tokentest.New(t)
	var got *middleware.Refusal
	silent := middleware.WithErrorHandler(func(_ http.ResponseWriter, _ *http.Request, f *middleware.Refusal) { got = f })
	h := middleware.JWTBearer(is.Validator, quiet, silent)(middleware.RequireAuth()(passed))

	assert.Equal(t, "Bearer", testkit.Call(h, "GET", "/", "").Header().Get("WWW-Authenticate"))
	assert.NotEqual(t, http.StatusNoContent, testkit.Call(h, "GET", "/", is.Token(tiToken.Claims{Scope: tiToken.ScopeWorkload})).Code)
	assert.Equal(t, audit.WrongTokenType, got.Reason)

	token := is.Token(tiToken.Claims{})
	is.Advance(time.Hour)
	assert.NotEqual(t, http.StatusNoContent, testkit.Call(h, "GET", "/", token).Code)
	assert.ErrorIs(t, got, tiToken.ErrExpired)
	assert.Equal(t, http.StatusForbidden, got.Status)
}

func TestAnAllowedRequestIsNotLogged(t *testing.T) {
	var log testkit.Log
	is := tokentest.New(t)
	for _, observer := range []audit.Observer{nil, func(context.Context, audit.Decision) {}} {
		h := middleware.JWTBearer(is.Validator, middleware.WithLogger(log.Logger()), middleware.WithObserver(observer))(middleware.RequireAuth()(passed))
		assert.Equal(t, http.StatusNoContent, testkit.Call(h, "GET", "/", is.Token(tiToken.Claims{})).Code)
	}
	assert.Empty(t, log.String())
}

func TestAFloodOfBadTokensDoesNotFloodTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log testkit.Log
		observed := 0
		h := middleware.JWTBearer(tokentest.New(t).Validator, middleware.WithLogger(log.Logger()),
			middleware.WithObserver(func(context.Context, audit.Decision) { observed++ }))(passed)
		for range 1000 {
			testkit.Call(h, strings.Repeat("M", 10_000), "/", "junk")
		}
		assert.Equal(t, 10, strings.Count(log.String(), "\n"))
		assert.Less(t, len(log.String()), 10_000)
		assert.Equal(t, 1000, observed)

		testkit.Call(h, "GET", "/", "")
		assert.Contains(t, log.String(), "missing_token", "one reason hides no other")
		time.Sleep(10 * time.Second)
		testkit.Call(h, "GET", "/", "junk")
		assert.Contains(t, log.String(), "withheld_before=990")
	})
}

func TestAPrintedContextShowsNoToken(t *testing.T) {
	is := tokentest.New(t)
	token := is.Token(tiToken.Claims{})
	var printed string
	testkit.Call(middleware.JWTBearer(is.Validator)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		printed = testkit.Printed(r.Context())
	})), "GET", "/", token)
	require.NotEmpty(t, printed)
	assert.NotContains(t, printed, testkit.Signature(token))
}
