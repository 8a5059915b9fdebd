package bench

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	auth0 "github.com/auth0/go-jwt-middleware/v2"
	"github.com/auth0/go-jwt-middleware/v2/validator"
	"github.com/go-chi/jwtauth/v5"
	"github.com/golang-jwt/jwt/v5"
	jwx "github.com/lestrrat-go/jwx/v2/jwt"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

const leeway = 10 * time.Second

// Each peer checks the signature, the times, the audience, the issuer and the
// subject. None of them reissues.
var peers = []struct {
	name  string
	build func(*fleet) http.Handler
}{{"handwritten", handwritten}, {"jwtauth", chiJWTAuth}, {"auth0", auth0Middleware}}

type claimsKey struct{}

func handwritten(f *fleet) http.Handler {
	parser := jwt.NewParser(jwt.WithValidMethods([]string{f.algorithm}), jwt.WithAudience(audience), jwt.WithIssuer(issuer),
		jwt.WithExpirationRequired(), jwt.WithIssuedAt(), jwt.WithLeeway(leeway))
	var key jwt.Keyfunc = func(*jwt.Token) (any, error) { return f.verifyKey, nil }
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		claims := jwt.MapClaims{}
		_, err := parser.ParseWithClaims(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), claims, key)
		if err != nil || claims["scope"] != "execution" || claims["sub"] != r.PathValue("task_instance_id") {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		heartbeat.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), claimsKey{}, claims)))
	})
}

func ownTaskOnly(subject func(*http.Request) string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if subject(r) != r.PathValue("task_instance_id") {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		heartbeat.ServeHTTP(w, r)
	})
}

func chiJWTAuth(f *fleet) http.Handler {
	ja := jwtauth.New(f.algorithm, f.verifyKey, f.verifyKey, jwx.WithAudience(audience), jwx.WithIssuer(issuer), jwx.WithAcceptableSkew(leeway))
	return jwtauth.Verifier(ja)(jwtauth.Authenticator(ja)(ownTaskOnly(func(r *http.Request) string {
		return r.Context().Value(jwtauth.TokenCtxKey).(jwx.Token).Subject()
	})))
}

func auth0Middleware(f *fleet) http.Handler {
	key := func(context.Context) (any, error) { return f.verifyKey, nil }
	v := testkit.Must(validator.New(key, validator.SignatureAlgorithm(f.algorithm), issuer, []string{audience}, validator.WithAllowedClockSkew(leeway)))
	return auth0.New(v.ValidateToken).CheckJWT(ownTaskOnly(func(r *http.Request) string {
		return r.Context().Value(auth0.ContextKey{}).(*validator.ValidatedClaims).RegisteredClaims.Subject
	}))
}

// The comparison is fair only if every contender does the work.
func TestEveryContenderChecksSignatureAndSubject(t *testing.T) {
	for _, algorithm := range testkit.Algorithms {
		f := newFleet(algorithm, 2)
		forged := strings.TrimSuffix(f.headers[0], testkit.Signature(f.headers[0])) + testkit.Signature(f.headers[1])
		handlers := map[string]http.Handler{"execauth": execauth(f), "limit": limit(f)}
		for _, peer := range peers {
			handlers[peer.name] = peer.build(f)
		}
		for name, h := range handlers {
			c := f.caller()
			own, foreign, fake := c.send(h, f.ids[0], f.headers[0]), c.send(h, f.ids[1], f.headers[0]), c.send(h, f.ids[0], forged)
			if own != http.StatusNoContent || foreign < 400 || fake < 400 {
				t.Errorf("%s with %s: own task %d, another task %d, forged token %d", name, algorithm, own, foreign, fake)
			}
		}
	}
}
