package reissue_test

import (
	"context"
	"crypto"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// An outage fails the next call, once it is set.
type outage struct{ atomic.Bool }

func (o *outage) err() error {
	if o.Swap(false) {
		return errors.New("it is down")
	}
	return nil
}

type flakySigner struct {
	crypto.Signer
	*outage
}

func (s flakySigner) Sign(random io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	if err := s.err(); err != nil {
		return nil, err
	}
	return s.Signer.Sign(random, message, opts)
}

type flakySet struct {
	keys.Set
	*outage
}

func (s flakySet) Find(ctx context.Context, id, algorithm string) ([]*keys.Key, error) {
	if err := s.err(); err != nil {
		return nil, err
	}
	return s.Set.Find(ctx, id, algorithm)
}

// A flakyServer makes every call that the middlewares can make. Its clock stands
// still, so a retry falls in the same second as the failure.
type flakyServer struct {
	*tokentest.Issuer
	signer, keys, trust, veto, rule, owner outage

	gen     *tiToken.Generator
	options []reissue.Option
	checks  wrapper
	log     testkit.Log
	runs    int
}

func newFlakyServer(t *testing.T) *flakyServer {
	t.Helper()
	s := &flakyServer{}
	key := testkit.Must(keys.FromSigner(flakySigner{testkit.Ed25519(), &s.signer}))
	s.Issuer = tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key, cfg.Trust = key, flakySet{key, &s.keys} })
	s.gen = testkit.Must(tiToken.NewGenerator(tiToken.Config{Key: key, Trust: flakySet{key, &s.trust}, Now: s.Now}))
	s.options = []reissue.Option{reissue.WithVeto(func(context.Context, *tiToken.TIToken) (bool, error) { return false, s.veto.err() })}
	team := middleware.Team("name", func(context.Context, string) (string, error) { return "", s.owner.err() })
	team.Variable = ""
	s.checks = middleware.Authorize(middleware.Rule{Check: func(*http.Request, *tiToken.TIToken, string) error { return s.rule.err() }}, team)
	return s
}

func (s *flakyServer) bearer(h http.Handler) http.Handler {
	return bearer(s.Issuer, middleware.WithLogger(s.log.Logger()))(h)
}

func (s *flakyServer) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	s.runs++
	w.Header().Set("Content-Length", "7")
	_, _ = io.WriteString(w, "started")
}

const unavailable = `{"detail":"Authentication is unavailable"}`

func TestAFaultAtTheStartGives503AndTheRetryStartsTheTask(t *testing.T) {
	for name, tc := range map[string]struct {
		fault  func(*flakyServer) *outage
		reason string
		runs   int
	}{
		"the signer":               {func(s *flakyServer) *outage { return &s.signer }, "cannot_issue", 0},
		"the keys, for the caller": {func(s *flakyServer) *outage { return &s.keys }, "keys_unavailable", 0},
		"the keys, for the signer": {func(s *flakyServer) *outage { return &s.trust }, "cannot_issue", 0},
		"a rule":                   {func(s *flakyServer) *outage { return &s.rule }, "hook_failed", 0},
		"a team's look-up":         {func(s *flakyServer) *outage { return &s.owner }, "hook_failed", 0},
		"the veto":                 {func(s *flakyServer) *outage { return &s.veto }, "hook_failed", 1},
	} {
		t.Run(name, func(t *testing.T) {
			s := newFlakyServer(t)
			h, token := s.bearer(s.checks(reissue.Exchange(s.gen, s.options...)(s))), s.Token(workload)
			tc.fault(s).Store(true)

			failed := testkit.Call(h, "PATCH", "/", token)
			assert.Equal(t, []any{503, unavailable, tc.runs}, []any{failed.Code, failed.Body.String(), s.runs})
			assert.Equal(t, "5", failed.Header().Get("Retry-After"))
			assert.Empty(t, failed.Header().Get(header)+failed.Header().Get("Content-Length"))
			assert.Regexp(t, "^[^\n]*reason="+tc.reason+".*it is down.*\n$", s.log.String())

			retried := testkit.Call(h, "PATCH", "/", token)
			assert.Equal(t, "started", retried.Body.String())
			assert.Equal(t, tiToken.ScopeExecution, open(t, s.Issuer, retried.Header().Get(header)).Scope())
		})
	}
}

func TestAFaultAfterTheHandlerReplacesOnlyASuccess(t *testing.T) {
	copies := func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusOK)
		_, _ = w.(io.ReaderFrom).ReadFrom(strings.NewReader("started"))
	}
	for name, tc := range map[string]struct {
		handler http.HandlerFunc
		status  int
	}{"nothing": {endings["nothing"], 503}, "a body": {endings["a body"], 503}, "204": {endings["204"], 503}, "a copy": {copies, 503}, "409": {endings["409"], 409}} {
		s := newFlakyServer(t)
		h, token := reissue.Exchange(s.gen)(s.bearer(tc.handler)), s.Token(workload) // too far out to sign first
		s.signer.Store(true)
		failed := testkit.Call(h, "PATCH", "/", token)
		assert.Equal(t, tc.status, failed.Code, name)
		assert.Equal(t, tc.status == 503, failed.Body.String() == unavailable, name)
		assert.Equal(t, tc.status == 503, fresh(h, token) != "", name)
	}
}

func TestAnErrorHandlerAnswersAFaultAtTheStart(t *testing.T) {
	s := newFlakyServer(t)
	own := middleware.WithErrorHandler(func(w http.ResponseWriter, _ *http.Request, f *middleware.Refusal) {
		http.Error(w, string(f.Reason), f.Status)
	})
	token := s.Token(workload)
	s.signer.Store(true)
	assert.Equal(t, "cannot_issue\n", testkit.Call(bearer(s.Issuer, own)(reissue.Exchange(s.gen)(s)), "PATCH", "/", token).Body.String())
}

func TestAFaultInARenewalSparesTheAnswerAndTheNextCallIsRenewed(t *testing.T) {
	for name, fault := range map[string]func(*flakyServer) *outage{
		"the signer": func(s *flakyServer) *outage { return &s.signer },
		"the keys":   func(s *flakyServer) *outage { return &s.keys },
		"the veto":   func(s *flakyServer) *outage { return &s.veto },
	} {
		s := newFlakyServer(t)
		token := s.Token(tiToken.Claims{})
		s.Advance(9 * time.Minute)
		h := s.bearer(reissue.ReissueMiddleware(s.gen, s.options...)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fault(s).Store(s.runs == 0)
			s.ServeHTTP(w, r)
		})))

		failed := testkit.Call(h, "PUT", "/", token)
		assert.Equal(t, []any{200, "started", ""}, []any{failed.Code, failed.Body.String(), failed.Header().Get(header)}, name)
		assert.Regexp(t, "stage=reissue outcome=failed.*it is down", s.log.String(), name)
		open(t, s.Issuer, fresh(h, token))
	}
}

func TestATaskStartsOnceTheJWKSIsBackAndShowsTheSigningKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		schedulers, own := testkit.Key("EdDSA"), testkit.Key("EdDSA")
		var source testkit.KeyServer
		source.Answer(http.StatusBadGateway, "")
		jwks := testkit.Must(keys.NewJWKS(source.Config()))
		defer jwks.Close()
		is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key, cfg.Trust = own, jwks })
		h, token := bearer(is)(reissue.Exchange(is.Generator)(passed)), testkit.Sign(schedulers, testkit.Claims(is.Now(), map[string]any{"scope": "workload"}))

		for _, published := range [][]*keys.Key{{schedulers}, {schedulers, own}} {
			require.Equal(t, http.StatusServiceUnavailable, testkit.Call(h, "PATCH", "/", token).Code)
			source.Publish(published...)
			time.Sleep(time.Minute)
		}
		open(t, is, fresh(h, token))
	})
}

func TestATaskWithManyTokensStillEarnsOneASecond(t *testing.T) {
	is := tokentest.New(t)
	own, wider := tiToken.Claims{Subject: testkit.A, Grants: tiToken.Grants{}}, tiToken.Claims{Subject: testkit.A}
	h, tokens := chain(is, passed), []string{is.Token(own), is.Token(own), is.Token(wider)}
	is.Advance(9 * time.Minute)
	assert.False(t, open(t, is, fresh(h, tokens[2])).HasGrants())
	assert.True(t, open(t, is, fresh(h, tokens[0])).HasGrants(), "other claims never share a successor")
	assert.Equal(t, fresh(h, tokens[0]), fresh(h, tokens[1]))
}
