package rest_test

import (
	"context"
	"crypto"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/tiToken/keys"
)

// partners is everything that an Auth calls. The one that down names fails.
type partners struct {
	revoke.Memory
	crypto.Signer
	key  *keys.Key // the Signer's
	down atomic.Value
}

func (p *partners) call(name string) error {
	if p.down.Load() == name {
		return errors.New(name + " is down")
	}
	return nil
}

func (p *partners) Sign(random io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	signature, err := p.Signer.Sign(random, message, opts)
	return signature, errors.Join(err, p.call("the signer"))
}

func (p *partners) RoundTrip(*http.Request) (*http.Response, error) {
	if err := p.call("the JWKS"); err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(testkit.JWKS(p.key)))}, nil
}

func (p *partners) Authenticate(_ context.Context, name, _ string) (rest.User, error) {
	return rest.User{Name: name}, p.call("the manager")
}

func (p *partners) check(_ context.Context, user rest.User) (rest.User, error) {
	return user, p.call("the check")
}

func (p *partners) Revoke(ctx context.Context, jti string, until time.Time) error {
	if err := p.call("the store"); err != nil {
		return err
	}
	return p.Memory.Revoke(ctx, jti, until)
}

func (p *partners) IsRevoked(ctx context.Context, jti string) (bool, error) {
	revoked, _ := p.Memory.IsRevoked(ctx, jti)
	return revoked, p.call("the store")
}

// withOutage runs test on a site where the partner named down has been failing from the start.
func withOutage(t *testing.T, down string, test func(s *site, token string, mend func())) {
	p := &partners{Signer: testkit.Ed25519()}
	p.key = testkit.Must(keys.ParsePEM(testkit.PEM(p.Signer)))
	p.down.Store(down)
	var jwks *keys.JWKS
	withSite(t, func(cfg *rest.Config) {
		jwks = testkit.Must(keys.NewJWKS(keys.JWKSConfig{Location: "https://issuer.test", Client: &http.Client{Transport: p}, Logger: cfg.Tokens.Logger}))
		cfg.Tokens.Key, cfg.Tokens.Trust = testkit.Must(keys.FromSigner(p)), jwks
		cfg.Manager, cfg.Check, cfg.Store = p, p.check, p
	}, func(s *site) {
		defer jwks.Close()
		claims := map[string]any{"aud": "apache-airflow", "sub": "ada", "scope": testkit.Absent{}}
		test(s, testkit.Sign(p.key, testkit.Claims(time.Now(), claims)), func() {
			p.down.Store("")
			time.Sleep(5 * time.Second) // as Retry-After asks
		})
		assert.Contains(s, s.log.String(), down+" is down")
	})
}

func TestAPassingFaultGivesA5xxAndTheRetryWorks(t *testing.T) {
	atLogin := []string{"the manager", "the signer", "the JWKS", "the check"}
	for _, tc := range []struct {
		method, path string
		calls        []string
		status       int
	}{
		{"POST", "/auth/token", atLogin, http.StatusCreated},
		{"POST", "/auth/token/cli", atLogin, http.StatusCreated},
		{"POST", "/login", atLogin, http.StatusSeeOther},
		{"GET", "/me", []string{"the JWKS", "the store", "the check"}, http.StatusOK},
		{"GET", "/logout", []string{"the JWKS", "the store"}, http.StatusTemporaryRedirect},
	} {
		for _, down := range tc.calls {
			t.Run(tc.path+" without "+down, func(t *testing.T) {
				withOutage(t, down, func(s *site, token string, mend func()) {
					failed := s.send(tc.method, tc.path, credentials("ada"), cookie(token))
					assert.GreaterOrEqual(s, failed.Code, http.StatusInternalServerError)
					assert.Empty(s, failed.cookies())
					mend()
					require.Equal(s, tc.status, s.send(tc.method, tc.path, credentials("ada"), cookie(token)).Code)
					assert.Equal(s, tc.path == "/logout", s.get("/me", cookie(token)).Code == http.StatusForbidden, "only a logout ends the login")
				})
			})
		}
	}
}

func TestARefreshThatCannotBeSignedIsTriedAgain(t *testing.T) {
	withOutage(t, "the signer", func(s *site, token string, mend func()) {
		time.Sleep(9 * time.Minute)
		assert.Empty(s, s.get("/me", cookie(token)).isFor("ada").cookies())
		mend()
		s.get("/me", cookie(s.get("/me", cookie(token)).cookie())).isFor("ada")
	})
}
