package reissue_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const (
	passed = testkit.Status(http.StatusNoContent)
	header = "Refreshed-API-Token"
)

var workload = tiToken.Claims{Scope: tiToken.ScopeWorkload}

func bearer(is *tokentest.Issuer, options ...middleware.Option) func(http.Handler) http.Handler {
	return middleware.JWTBearer(is.Validator, append([]middleware.Option{middleware.WithLogger(testkit.Quiet)}, options...)...)
}

func chain(is *tokentest.Issuer, h http.Handler, options ...reissue.Option) http.Handler {
	return bearer(is)(reissue.ReissueMiddleware(is.Generator, options...)(h))
}

// fresh returns the token in the response, as it was when the headers went out.
func fresh(h http.Handler, token string) string {
	return testkit.Call(h, "GET", "/", token).Result().Header.Get(header)
}

func open(t *testing.T, is *tokentest.Issuer, token string) *tiToken.TIToken {
	t.Helper()
	tok, err := is.Validator.Validate(t.Context(), token)
	require.NoError(t, err)
	return tok
}

func TestATokenIsRenewedInItsLastFifthOrThirtySeconds(t *testing.T) {
	for _, tc := range []struct {
		lifetime, left time.Duration
		want           bool
	}{
		{600, 121, false}, {600, 120, true}, {600, -9, true}, {100, 31, false}, {100, 30, true}, {20, 20, true}, {604, 121, false}, {605, 121, true},
	} {
		is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Lifetime = tc.lifetime * time.Second })
		token := is.Token(tiToken.Claims{})
		is.Advance((tc.lifetime - tc.left) * time.Second)
		rec := testkit.Call(chain(is, passed), "GET", "/", token)
		assert.Equal(t, tc.want, rec.Header().Get(header) != "", "%+v", tc)
		assert.Equal(t, tc.want, rec.Header().Get("Cache-Control") == "no-store", "%+v", tc)
	}
}

func TestASlowHandlerStillGivesAFreshToken(t *testing.T) {
	for name, answer := range map[string]http.HandlerFunc{
		"204":     passed.ServeHTTP,
		"500":     testkit.Status(500).ServeHTTP,
		"nothing": func(http.ResponseWriter, *http.Request) {},
		"a cacheable body": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			_, _ = w.Write([]byte("x"))
		},
	} {
		for _, age := range []time.Duration{599 * time.Second, 470 * time.Second} {
			is := tokentest.New(t)
			token := is.Token(tiToken.Claims{})
			is.Advance(age)
			sent := testkit.Call(chain(is, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				is.Advance(15 * time.Second)
				answer(w, r)
			})), "GET", "/", token).Result().Header
			assert.Equal(t, is.Now().Add(10*time.Minute).Unix(), open(t, is, sent.Get(header)).ExpiresAt().Unix(), name)
			assert.Equal(t, []string{"no-store"}, sent.Values("Cache-Control"), name)
		}
	}
}

func TestThreeHoursOfHeartbeatsAreNeverRefused(t *testing.T) {
	is := tokentest.New(t)
	claims := tiToken.Claims{Subject: testkit.A, Scope: tiToken.ScopeExecution, Team: "a", Custom: map[string]any{"queue": "gpu"}}
	h, token, renewals := chain(is, passed), is.Token(claims), 0
	for range 3 * 60 * 60 / 5 {
		is.Advance(5 * time.Second)
		rec := testkit.Call(h, "PUT", "/", token)
		require.Equal(t, http.StatusNoContent, rec.Code)
		if next := rec.Header().Get(header); next != "" {
			token, renewals = next, renewals+1
		}
	}
	assert.Equal(t, 22, renewals, "one every 480 s")
	assert.Equal(t, claims, open(t, is, token).Claims())
}

func TestItWorksInAnyOrderAndAcrossGoroutines(t *testing.T) {
	is := tokentest.New(t)
	renew, token := reissue.ReissueMiddleware(is.Generator), is.Token(tiToken.Claims{Subject: testkit.A})
	is.Advance(9 * time.Minute)
	for name, h := range map[string]http.Handler{
		"outside":           renew(bearer(is)(passed)),
		"twice outside":     renew(renew(bearer(is)(passed))),
		"on both sides":     renew(bearer(is)(renew(passed))),
		"around a time-out": renew(http.TimeoutHandler(bearer(is)(passed), time.Minute, "")),
		"around a refusal":  renew(bearer(is)(middleware.RequireAuth("only:workload")(passed))),
		"around another task's request": renew(bearer(is)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			inner := r.Clone(r.Context())
			inner.Header.Set("Authorization", "Bearer "+is.Token(tiToken.Claims{Subject: testkit.B}))
			bearer(is)(passed).ServeHTTP(httptest.NewRecorder(), inner)
		}))),
	} {
		tokens := testkit.Call(h, "GET", "/", token).Result().Header.Values(header)
		require.Len(t, tokens, 1, name)
		assert.Equal(t, testkit.A, open(t, is, tokens[0]).Subject(), name)
	}
}

func TestOnlyAPresentedValidTokenIsRenewed(t *testing.T) {
	is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Lifetime, cfg.WorkloadLifetime = 20*time.Second, 20*time.Second })
	renew, token := reissue.ReissueMiddleware(is.Generator), is.Token(tiToken.Claims{})
	assert.Empty(t, fresh(chain(is, passed), is.Token(workload)))
	assert.Empty(t, fresh(renew(passed), token), "nothing validated it")
	assert.Empty(t, fresh(renew(bearer(is)(passed)), token+"x"))

	for _, claims := range []tiToken.Claims{{NotAfter: time.Now().Add(20 * time.Second)}, workload} {
		h := chain(is, reissue.Exchange(is.Generator)(passed))
		resp, err := (&http.Client{Transport: testkit.Must(middleware.InProcessAs(h, claims))}).Get("http://in-process/")
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		assert.Equal(t, http.StatusNoContent, resp.StatusCode)
		assert.Empty(t, resp.Header.Get(header), "an in-process caller earns no token")
	}
}

func TestALongQueuedWorkloadTokenIsExchangedButSendsNoHeartbeat(t *testing.T) {
	is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.WorkloadLifetime = time.Hour })
	claims := tiToken.Claims{Subject: testkit.A, Scope: tiToken.ScopeWorkload, Grants: tiToken.Grants{"k": {"x"}}, Custom: map[string]any{"queue": "gpu"}}
	token := is.Token(claims)
	is.Advance(900 * time.Second)
	run := func(status testkit.Status) http.Handler {
		return chain(is, middleware.RequireAuth("token:workload")(reissue.Exchange(is.Generator)(status)))
	}
	heartbeat := chain(is, middleware.RequireAuth()(passed))

	exchanged := fresh(run(200), token)
	tok := open(t, is, exchanged)
	claims.Scope = tiToken.ScopeExecution
	assert.Equal(t, claims, tok.Claims())
	assert.Equal(t, 10*time.Minute, tok.ExpiresAt().Sub(is.Now()))
	assert.Equal(t, http.StatusForbidden, testkit.Call(heartbeat, "PUT", "/", token).Code)
	assert.Equal(t, http.StatusNoContent, testkit.Call(heartbeat, "PUT", "/", exchanged).Code)

	for _, status := range []testkit.Status{101, 307, 404, 409, 500} {
		assert.Empty(t, fresh(run(status), token), status)
	}
	assert.Empty(t, fresh(run(200), exchanged))
	assert.Empty(t, fresh(bearer(is)(reissue.Exchange(is.Generator)(passed)), is.Token(tiToken.Claims{Scope: "trigger"})))
}

func TestARingWithNoSigningKeyIsLoggedAndFailsOnlyAStart(t *testing.T) {
	key := testkit.Key("EdDSA")
	ring := testkit.Must(keys.NewRing(key))
	is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key = ring })
	tokens := map[int]string{http.StatusNoContent: is.Token(tiToken.Claims{}), http.StatusServiceUnavailable: is.Token(workload)}
	is.Advance(9 * time.Minute)
	issuing := reissue.ReissueMiddleware(is.Generator)(reissue.Exchange(is.Generator)(passed))
	require.NoError(t, ring.Replace(nil, key))

	for status, token := range tokens {
		var log testkit.Log
		h := bearer(is, middleware.WithLogger(log.Logger()))(issuing)
		rec := testkit.Call(h, "GET", "/", token)
		assert.Equal(t, status, rec.Code)
		assert.Empty(t, rec.Header().Get(header))
		assert.Contains(t, log.String(), "reason=cannot_issue")
	}
}

func TestAFinishedTaskCanBeRefusedRenewal(t *testing.T) {
	is := tokentest.New(t)
	var finished bool
	var failure error
	var last audit.Decision
	veto := reissue.WithVeto(func(context.Context, *tiToken.TIToken) (bool, error) { return finished, failure })
	observe := middleware.WithObserver(func(_ context.Context, d audit.Decision) { last = d })
	h := bearer(is, observe)(reissue.ReissueMiddleware(is.Generator, veto)(reissue.Exchange(is.Generator, veto)(passed)))
	tokens := map[audit.Stage]string{audit.Reissue: is.Token(tiToken.Claims{}), audit.Exchange: is.Token(workload)}
	is.Advance(9 * time.Minute)

	for stage, token := range tokens {
		// All within the second in which the first answer's token was signed.
		for _, tc := range []struct {
			finished bool
			failure  error
			outcome  audit.Outcome
			reason   audit.Reason
		}{{false, nil, audit.Allowed, audit.OK}, {true, nil, audit.Refused, audit.Vetoed}, {false, errors.New("down"), audit.Failed, audit.HookFailed}} {
			finished, failure = tc.finished, tc.failure
			rec := testkit.Call(h, "GET", "/", token)
			assert.Equal(t, stage == audit.Reissue || tc.failure == nil, rec.Code == http.StatusNoContent)
			assert.Equal(t, tc.outcome == audit.Allowed, rec.Header().Get(header) != "")
			assert.Equal(t, []any{stage, tc.outcome, tc.reason}, []any{last.Stage, last.Outcome, last.Reason})
		}
	}
}

func TestTheStrictestOfSeveralIssuersHasItsWay(t *testing.T) {
	is := tokentest.New(t)
	token := is.Token(tiToken.Claims{})
	is.Advance(9 * time.Minute)
	// By the minutes that the new token would have.
	issuers := map[int]func(http.Handler) http.Handler{
		0:  reissue.ReissueMiddleware(is.Generator, reissue.WithVeto(func(context.Context, *tiToken.TIToken) (bool, error) { return true, nil })),
		3:  reissue.ReissueMiddleware(is.Generator, reissue.WithMaxAge(12*time.Minute)),
		6:  reissue.ReissueMiddleware(is.Generator, reissue.WithMaxAge(15*time.Minute)),
		10: reissue.ReissueMiddleware(is.Generator),
	}
	for outside, outer := range issuers {
		for inside, inner := range issuers {
			for _, h := range []http.Handler{bearer(is)(outer(bearer(is)(inner(passed)))), outer(inner(bearer(is)(passed)))} {
				minutes := 0
				if next := fresh(h, token); next != "" {
					minutes = int(open(t, is, next).ExpiresAt().Sub(is.Now()).Minutes())
				}
				assert.Equal(t, min(outside, inside), minutes, "%d around %d", outside, inside)
			}
		}
	}
}

func TestARefusedRequestIsNotExchangedWhateverItsStatus(t *testing.T) {
	is := tokentest.New(t)
	silent := middleware.WithErrorHandler(func(http.ResponseWriter, *http.Request, *middleware.Refusal) {})
	assert.Empty(t, fresh(bearer(is, silent)(reissue.Exchange(is.Generator)(middleware.RequireAuth()(passed))), is.Token(workload)))
}

func TestAClientNeverGetsTheSuccessorOfATokenThatAHandlerUsed(t *testing.T) {
	is := tokentest.New(t)
	service, own := is.Token(tiToken.Claims{}), is.Token(tiToken.Claims{})
	is.Advance(9 * time.Minute)
	renew := reissue.ReissueMiddleware(is.Generator)
	public := renew(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", "Bearer "+service)
		for _, api := range []http.Handler{renew(bearer(is)(passed)), bearer(is)(renew(passed))} {
			rec := httptest.NewRecorder()
			api.ServeHTTP(rec, r)
			assert.NotEmpty(t, rec.Header().Get(header))
		}
	}))
	assert.Empty(t, fresh(public, ""))
	assert.Empty(t, fresh(public, own))
}

func TestAWiringMistakePanics(t *testing.T) {
	users := tokentest.New(t, func(cfg *tiToken.Config) { cfg.API = tiToken.RESTAPI })
	assert.PanicsWithValue(t, "reissue: a generator is needed", func() { reissue.Exchange(nil) })
	assert.Panics(t, func() { reissue.ReissueMiddleware(users.Generator) })
	assert.Panics(t, func() { reissue.WithVeto(nil) })
	assert.Panics(t, func() { reissue.WithMaxAge(0) })
}

func TestAMaximumAgeEndsTheChain(t *testing.T) {
	is := tokentest.New(t)
	limit := reissue.WithMaxAge(time.Hour)
	h, token := chain(is, reissue.Exchange(is.Generator, limit)(passed), limit), is.Token(workload)
	is.Advance(5 * time.Minute)
	start, renewals := is.Now(), 0
	for range 2 * 60 * 60 {
		rec := testkit.Call(h, "PUT", "/", token)
		if rec.Code != http.StatusNoContent {
			break
		}
		if next := rec.Header().Get(header); next != "" {
			token, renewals = next, renewals+1
		}
		is.Advance(time.Second)
	}
	assert.Equal(t, time.Hour+10*time.Second, is.Now().Sub(start), "the limit and the leeway, not counting the queue")
	assert.Equal(t, 8, renewals)

	for _, origin := range []any{"yesterday", nil, -1, 1.5, is.Now().Add(24 * time.Hour).Unix()} {
		token := is.Token(tiToken.Claims{Custom: map[string]any{"orig_iat": origin}})
		is.Advance(9 * time.Minute)
		assert.Empty(t, fresh(h, token), "%v", origin)
	}
}

func TestAMaximumAgeBindsAnExchangeToo(t *testing.T) {
	is := tokentest.New(t)
	var last audit.Reason
	observe := middleware.WithObserver(func(_ context.Context, d audit.Decision) { last = d.Reason })
	h := bearer(is, observe)(reissue.Exchange(is.Generator, reissue.WithMaxAge(time.Minute))(passed))
	assert.Equal(t, is.Now().Add(time.Minute).Unix(), open(t, is, fresh(h, is.Token(workload))).ExpiresAt().Unix(), "the workload token had longer")

	ended := tiToken.Claims{Scope: tiToken.ScopeWorkload, Custom: map[string]any{"orig_iat": is.Now().Add(-time.Minute).Unix()}}
	assert.Empty(t, fresh(h, is.Token(ended)))
	assert.Equal(t, audit.TooOld, last)
}

func TestOnePresentedTokenIsSignedForAtMostOnceASecond(t *testing.T) {
	is := tokentest.New(t)
	h, token, other := chain(is, passed), is.Token(tiToken.Claims{}), is.Token(tiToken.Claims{Subject: testkit.B})
	is.Advance(9 * time.Minute)
	assert.Equal(t, testkit.B, open(t, is, fresh(h, other)).Subject())
	is.Advance(700 * time.Millisecond)

	var issued sync.Map
	var count atomic.Int64
	for range 30 { // three seconds
		var parallel sync.WaitGroup
		for range 8 {
			parallel.Go(func() {
				if _, seen := issued.LoadOrStore(fresh(h, token), true); !seen {
					count.Add(1)
				}
			})
		}
		parallel.Wait()
		is.Advance(100 * time.Millisecond)
	}
	assert.EqualValues(t, 3, count.Load())
	assert.Equal(t, testkit.B, open(t, is, fresh(h, other)).Subject())
}

func TestReissueMovesTasksToANewKeyUnderLoad(t *testing.T) {
	for name, next := range map[string]*keys.Key{"secret": testkit.Must(keys.Secret([]byte(testkit.Secret + "2"))), "key pair": testkit.Key("EdDSA")} {
		old := testkit.Key("HS512")
		ring := testkit.Must(keys.NewRing(old))
		is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key = ring })
		h, tokens := chain(is, passed), make([]string, 50)
		for i := range tokens {
			tokens[i] = is.Token(tiToken.Claims{})
		}

		// Each change of keys races with the requests of its minute.
		changes := map[int][]*keys.Key{2: {old, next}, 7: {next, old}, 19: {next}}
		for minute := range 30 {
			var load sync.WaitGroup
			for i := range tokens {
				load.Go(func() {
					for range 4 {
						rec := testkit.Call(h, "PUT", "/", tokens[i])
						assert.Equal(t, http.StatusNoContent, rec.Code, "%s, minute %d", name, minute)
						if token := rec.Header().Get(header); token != "" {
							tokens[i] = token
						}
					}
				})
			}
			if ks := changes[minute+1]; ks != nil {
				require.NoError(t, ring.Replace(ks[0], ks[1:]...))
			}
			load.Wait()
			is.Advance(time.Minute)
		}
		assert.Equal(t, http.StatusForbidden, testkit.Call(h, "PUT", "/", testkit.Sign(old, testkit.Claims(is.Now(), nil))).Code)
	}
}

func TestAHitAllocatesAtMostTwice(t *testing.T) {
	is := tokentest.New(t)
	h := chain(is, middleware.RequireAuth("ti:self")(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	req, rec := httptest.NewRequest(http.MethodPut, "/", nil), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+is.Token(tiToken.Claims{Subject: testkit.A}))
	req.SetPathValue("task_instance_id", testkit.A)
	assert.LessOrEqual(t, testing.AllocsPerRun(100, func() { h.ServeHTTP(rec, req) }), 2.0)
	assert.Equal(t, http.StatusOK, rec.Code)
}
