package reissue_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
	"github.com/execauth/execauth/tiToken/tokentest"
)

type wrapper = func(http.Handler) http.Handler

// An opaque writer hides what it wraps, and a transparent one does not.
type (
	opaque      struct{ http.ResponseWriter }
	transparent struct{ http.ResponseWriter }
)

func (w transparent) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// A buffer keeps the last status that it is given, as gin's writer does.
type buffer struct {
	http.ResponseWriter
	status int
}

func (b *buffer) WriteHeader(status int) { b.status = status }
func (b *buffer) Write(p []byte) (int, error) {
	b.status = cmp.Or(b.status, http.StatusOK)
	return len(p), nil
}

func around(serve func(http.ResponseWriter, *http.Request, http.Handler)) wrapper {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { serve(w, r, next) })
	}
}

func recovering(status int) wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		defer func() {
			if recover() != nil {
				w.WriteHeader(status)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

// filtering takes a new token out of each answer.
var filtering = around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
	next.ServeHTTP(filter{transparent{w}}, r)
})

type filter struct{ transparent }

func (f filter) WriteHeader(status int) {
	f.Header().Del(header)
	f.transparent.WriteHeader(status)
}

func routed(h http.Handler) http.Handler {
	r := http.NewServeMux()
	r.Handle("/", h)
	return r
}

// theirs is what other people's middleware does to a response.
var theirs = map[string]wrapper{
	"ServeMux":    routed,
	"recovery":    recovering(http.StatusInternalServerError),
	"time-out":    func(h http.Handler) http.Handler { return http.TimeoutHandler(h, time.Hour, "") },
	"opaque":      around(func(w http.ResponseWriter, r *http.Request, next http.Handler) { next.ServeHTTP(opaque{w}, r) }),
	"transparent": around(func(w http.ResponseWriter, r *http.Request, next http.Handler) { next.ServeHTTP(transparent{w}, r) }),
	"late error": around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(w, r)
		w.WriteHeader(http.StatusConflict)
	}),
}

// buffering answers with final, whatever the handler said.
func buffering(final int) wrapper {
	return around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		b := &buffer{ResponseWriter: w}
		next.ServeHTTP(b, r)
		w.WriteHeader(cmp.Or(final, b.status, http.StatusOK))
	})
}

var endings = map[string]http.HandlerFunc{
	"nothing": func(http.ResponseWriter, *http.Request) {},
	"a body":  func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("x")) },
	"204":     passed.ServeHTTP,
	"307":     testkit.Status(307).ServeHTTP,
	"409":     testkit.Status(409).ServeHTTP,
	"200 then 409": func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusOK)
		w.WriteHeader(http.StatusConflict)
	},
	"panic": func(http.ResponseWriter, *http.Request) { panic("in the handler") },
	"200 then panic": func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusOK)
		panic("in the handler")
	},
}

func TestNoOrderExchangesATokenOnAFailure(t *testing.T) {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(testkit.Quiet)
	is, exchanged := tokentest.New(t), map[bool]int{}
	token := is.Token(workload)

	rapid.Check(t, func(rt *rapid.T) {
		for range 30 {
			told := 0
			layers := map[string]wrapper{
				"JWTBearer": bearer(is, middleware.WithObserver(func(_ context.Context, d audit.Decision) {
					if d.Stage == audit.Exchange && d.Outcome == audit.Allowed {
						told++
					}
				})),
				"Exchange": reissue.Exchange(is.Generator), "reissue": reissue.ReissueMiddleware(is.Generator),
				"admits": middleware.RequireAuth("token:workload"), "refuses": middleware.RequireAuth(),
				"buffer": buffering(0), "failed commit": buffering(http.StatusInternalServerError),
			}
			maps.Copy(layers, theirs)
			more := rapid.SliceOfN(rapid.SampledFrom(slices.Sorted(maps.Keys(layers))), 0, 5).Draw(rt, "layers")
			order := rapid.Permutation(append(more, "JWTBearer", "Exchange")).Draw(rt, "order")
			// Nothing can undo what a buffer outside both of these does to a finished response.
			ours := slices.IndexFunc(order, func(name string) bool { return name == "Exchange" || name == "reissue" })
			order = slices.Concat(slices.DeleteFunc(slices.Clone(order[:ours]), func(name string) bool { return name == "failed commit" || name == "buffer" }), order[ours:])

			ending := rapid.SampledFrom(slices.Sorted(maps.Keys(endings))).Draw(rt, "ending")
			var h http.Handler = endings[ending]
			for _, name := range slices.Backward(order) {
				h = layers[name](h)
			}
			sent := testkit.Call(theirs["recovery"](h), "GET", "/", token).Result()
			got := sent.Header.Get(header) != ""
			exchanged[got]++
			if got {
				require.Equal(rt, 2, sent.StatusCode/100, "%q, %s", order, ending)
				require.NotContains(rt, []string{"307", "409", "panic"}, ending, "%q", order)
				require.NotContains(rt, order, "refuses")
				require.Equal(rt, 1, told, "%q, %s", order, ending)
			}
		}
	})
	assert.Greater(t, min(exchanged[true], exchanged[false]), 300, "both results must be common")
}

func TestASilentHandlerKeepsItsExchangeUnderPlainRouters(t *testing.T) {
	is := tokentest.New(t)
	h := bearer(is)(reissue.Exchange(is.Generator)(endings["nothing"]))
	gorilla := mux.NewRouter()
	gorilla.Handle("/", h)
	for name, router := range map[string]http.Handler{"gorilla": gorilla, "ServeMux": routed(h), "JWTBearer outside": bearer(is)(gorilla)} {
		for _, outside := range []string{"recovery", "time-out", "opaque", "transparent"} {
			assert.NotEmpty(t, fresh(theirs[outside](router), is.Token(workload)), "%s in %s", name, outside)
		}
	}
	assert.NotEmpty(t, fresh(h, is.Token(workload)), "with no router and no wrapper")

	inside := mux.NewRouter()
	inside.Handle("/", middleware.RequireAuth("token:workload")(endings["nothing"]))
	assert.NotEmpty(t, fresh(theirs["opaque"](bearer(is)(reissue.Exchange(is.Generator)(inside))), is.Token(workload)), "around the router")
}

func TestAnUnknownFrameworkIsToldHowToMountIt(t *testing.T) {
	var log testkit.Log
	is := tokentest.New(t)
	h := bearer(is, middleware.WithLogger(log.Logger()))(reissue.Exchange(is.Generator)(endings["nothing"]))
	rec := testkit.Call(theirs["late error"](theirs["opaque"](h)), "GET", "/", is.Token(workload))
	assert.Equal(t, http.StatusConflict, rec.Code)
	assert.Empty(t, rec.Header().Get(header))
	assert.Regexp(t, "stage=exchange outcome=failed reason=wiring_fault.*wrap the whole router", log.String())
}

func TestAFailureThatIsDressedAsASuccessIsNotExchanged(t *testing.T) {
	is := tokentest.New(t)
	exchange := reissue.Exchange(is.Generator)
	assert.Empty(t, fresh(bearer(is)(recovering(http.StatusOK)(exchange(endings["panic"]))), is.Token(workload)))
	assert.Empty(t, fresh(bearer(is)(buffering(http.StatusOK)(exchange(endings["409"]))), is.Token(workload)))
}

func TestTheAuditTellsOnlyOfTokensThatWentOut(t *testing.T) {
	slow := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusOK)
		time.Sleep(time.Minute)
	})
	timeout := func(h http.Handler) http.Handler { return http.TimeoutHandler(h, time.Second, "") }
	for name, tc := range map[string]struct {
		outside, between wrapper
		claims           tiToken.Claims
	}{
		"an exchange, a time-out outside": {timeout, routed, workload},
		"an exchange, a time-out between": {routed, timeout, workload},
		"an exchange, a filter between":   {routed, filtering, workload},
		"an exchange, a failed commit":    {routed, buffering(http.StatusInternalServerError), workload},
		"a reissue, a time-out outside":   {timeout, routed, tiToken.Claims{}},
		"a reissue, a time-out between":   {routed, timeout, tiToken.Claims{}},
	} {
		synctest.Test(t, func(t *testing.T) {
			var log testkit.Log
			is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Lifetime = 20 * time.Second })
			issuing := reissue.ReissueMiddleware(is.Generator)(reissue.Exchange(is.Generator)(slow))
			assert.Empty(t, fresh(tc.outside(bearer(is, middleware.WithObserver(audit.Log(log.Logger())))(tc.between(issuing))), is.Token(tc.claims)), name)
			time.Sleep(time.Hour)
			assert.Contains(t, log.String(), "stage=authenticate", name)
			assert.NotRegexp(t, "stage=(exchange|reissue) outcome=allowed", log.String(), name)
		})
	}
}

func TestATokenThatWouldBeRefusedIsNotHandedOut(t *testing.T) {
	old, next := testkit.Key("EdDSA"), testkit.Key("EdDSA")
	signing, trusted := testkit.Must(keys.NewRing(old)), testkit.Must(keys.NewRing(nil, old))
	is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key, cfg.Trust = signing, trusted })
	tokens := []string{is.Token(tiToken.Claims{}), is.Token(workload)}
	is.Advance(9 * time.Minute)
	var log testkit.Log
	h := bearer(is, middleware.WithLogger(log.Logger()))(reissue.ReissueMiddleware(is.Generator)(reissue.Exchange(is.Generator)(passed)))

	for _, stranger := range []*keys.Key{next, next.WithID(old.ID())} {
		require.NoError(t, signing.Replace(stranger))
		for _, token := range tokens {
			assert.Empty(t, fresh(h, token))
		}
		is.Advance(time.Second)
	}
	assert.Equal(t, 4, strings.Count(log.String(), "would be refused here"))

	require.NoError(t, errors.Join(signing.Replace(next), trusted.Replace(nil, old, next)))
	for _, token := range tokens {
		open(t, is, fresh(h, token))
	}
}

func TestExecutionTokensMayHaveAKeyOfTheirOwn(t *testing.T) {
	scheduler, server := tokentest.New(t), tokentest.New(t)
	open(t, server, fresh(bearer(scheduler)(reissue.Exchange(server.Generator)(passed)), scheduler.Token(workload)))
}

// A capture keeps an answer from the writer that it wraps.
type capture struct {
	*httptest.ResponseRecorder
	wrapped http.ResponseWriter
}

func (c capture) Unwrap() http.ResponseWriter { return c.wrapped }

func TestAHandlersOwnRequestKeepsItsToken(t *testing.T) {
	is := tokentest.New(t)
	own := is.Token(workload)
	api := bearer(is)(reissue.Exchange(is.Generator)(passed))
	for name, token := range map[string]string{"the client's token": own, "another task's": is.Token(workload)} {
		h := chain(is, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			inner, captured := r.Clone(r.Context()), capture{httptest.NewRecorder(), w}
			inner.Header.Set("Authorization", "Bearer "+token)
			api.ServeHTTP(captured, inner)
			assert.NotEmpty(t, captured.Header().Get(header), name)
		}))
		assert.Empty(t, fresh(h, own), name)
	}
}

func TestASilentHandlersTokenStaysInTheAnswerThatItWasFor(t *testing.T) {
	is := tokentest.New(t)
	api := routed(reissue.Exchange(is.Generator)(endings["nothing"]))
	for _, outside := range []string{"recovery", "opaque"} {
		h := chain(is, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			captured := capture{httptest.NewRecorder(), w}
			api.ServeHTTP(captured, r.Clone(r.Context()))
			assert.NotEmpty(t, captured.Header().Get(header), outside)
			w.WriteHeader(http.StatusOK)
		}))
		assert.Empty(t, fresh(theirs[outside](h), is.Token(workload)), outside)
	}
}

func TestAFailedAttemptDoesNotSpoilTheNext(t *testing.T) {
	is := tokentest.New(t)
	exchange := reissue.Exchange(is.Generator)
	assert.NotEmpty(t, fresh(chain(is, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		exchange(endings["409"]).ServeHTTP(capture{httptest.NewRecorder(), w}, r)
		exchange(passed).ServeHTTP(w, r)
	})), is.Token(workload)))
}

func TestAnExchangeIsAuditedWhenTheTokenCameInAnotherHeader(t *testing.T) {
	var log testkit.Log
	is := tokentest.New(t)
	moving := around(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Header.Set("Authorization", "Bearer "+is.Token(workload))
		next.ServeHTTP(w, r)
	})
	api := bearer(is, middleware.WithObserver(audit.Log(log.Logger())))(reissue.Exchange(is.Generator)(passed))
	assert.NotEmpty(t, fresh(reissue.ReissueMiddleware(is.Generator)(moving(api)), ""))
	assert.Equal(t, 1, strings.Count(log.String(), "stage=exchange outcome=allowed"))
}

func TestJWTBearerPassesOnAProgramsOwnWriter(t *testing.T) {
	is := tokentest.New(t)
	h := theirs["opaque"](bearer(is)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		assert.IsType(t, opaque{}, w)
		w.WriteHeader(http.StatusNoContent)
	})))
	assert.Equal(t, http.StatusNoContent, testkit.Call(h, "GET", "/", is.Token(workload)).Code)
}
