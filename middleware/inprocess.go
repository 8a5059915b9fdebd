package middleware

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// InProcess returns a transport that calls h directly, as Airflow's Dag
// processor and triggerer do. Its requests need no token: [JWTBearer] gives them
// a synthetic execution token, which takes the id that a self check asks for,
// and [Authorize] lets them through. Hand it only to code that you trust with
// every task and resource; for other code there is [InProcessAs]. A request that
// does bring a bearer token is judged by it, as over a network.
//
// The mark of such a request is a private context value, which nothing on a
// network can set, and it never earns a real token. h sees the request's
// deadline but none of its context values. Responses are buffered.
func InProcess(h http.Handler) http.RoundTripper {
	tok, err := synthesize(tiToken.Claims{})
	if err != nil {
		panic(err) // These claims are constant.
	}
	return inProcess(h, tok, true)
}

// InProcessAs is [InProcess] for a confined caller. It has exactly the access of
// a real token with these claims: their team, their grants, and for self checks
// their Subject, which may be left empty.
func InProcessAs(h http.Handler, claims tiToken.Claims) (http.RoundTripper, error) {
	tok, err := synthesize(claims)
	if err != nil {
		return nil, fmt.Errorf("middleware: InProcessAs: %w", err)
	}
	return inProcess(h, tok, false), nil
}

func inProcess(h http.Handler, tok *tiToken.TIToken, trusted bool) http.RoundTripper {
	if h == nil {
		panic("middleware: an in-process transport needs a handler")
	}
	defaults := newOptions()
	return handlerTransport(func(w http.ResponseWriter, r *http.Request) {
		if request.Bearer(r) == "" {
			r, _ = request.Attach(r, request.Facts{Token: tok, Trusted: trusted, Options: defaults}, "")
		}
		h.ServeHTTP(w, r)
	})
}

// synthesize makes a TIToken in the only way there is, by validating a token.
// Its key is thrown away, so the token is good nowhere else.
func synthesize(claims tiToken.Claims) (*tiToken.TIToken, error) {
	secret := make([]byte, 64)
	_, _ = rand.Read(secret) // It never fails.
	key, err := keys.Secret(secret)
	if err != nil {
		return nil, err
	}
	const century = 100 * 365 * 24 * time.Hour
	cfg := tiToken.Config{Key: key, Lifetime: century, WorkloadLifetime: century, CacheEntries: tiToken.NoCache}
	gen, err := tiToken.NewGenerator(cfg)
	if err != nil {
		return nil, err
	}
	val, err := tiToken.NewValidator(cfg)
	if err != nil {
		return nil, err
	}

	claims.Subject = cmp.Or(claims.Subject, uuid.Nil.String())
	raw, err := gen.Generate(claims)
	if err != nil {
		return nil, err
	}
	return val.Validate(context.Background(), raw)
}
