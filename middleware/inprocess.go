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

// InProcess returns a transport that calls handler with no network, as Airflow's Dag
// processor and triggerer call the Execution API. Responses are buffered.
//
// The transport's requests need no token. [JWTBearer] gives each a made-up execution
// token, which passes ti:self for any task and passes every rule of [Authorize]. No policy
// binds that token either, not even "deny". So hand the transport only to code that you
// trust with every task and resource, and give other code [InProcessAs].
//
// A request that does bring a bearer token is judged by that token, as over a network.
//
// An in-process request is marked by a private context value, which nothing on a
// network can set. Such a request never earns a real token. The handler sees the
// request's deadline, but none of the caller's context values.
func InProcess(handler http.Handler) http.RoundTripper {
	tok, err := synthesize(tiToken.Claims{})
	if err != nil {
		panic(err) // These claims are constant.
	}
	return inProcess(handler, tok, true)
}

// InProcessAs returns a transport that calls handler with no network and no token, as
// [InProcess] does, for a caller that is not trusted with everything. Each request
// has exactly the access of a real token with these claims. If claims has no
// Subject, the request passes ti:self for no real task.
func InProcessAs(handler http.Handler, claims tiToken.Claims) (http.RoundTripper, error) {
	tok, err := synthesize(claims)
	if err != nil {
		return nil, fmt.Errorf("middleware: InProcessAs: %w", err)
	}
	return inProcess(handler, tok, false), nil
}

func inProcess(handler http.Handler, tok *tiToken.TIToken, trusted bool) http.RoundTripper {
	if handler == nil {
		panic("middleware: an in-process transport needs a handler")
	}
	defaults := newOptions()
	return handlerTransport(func(w http.ResponseWriter, r *http.Request) {
		if request.Bearer(r) == "" {
			r, _ = request.Attach(r, request.Facts{Token: tok, Trusted: trusted, Options: defaults}, "")
		}
		handler.ServeHTTP(w, r)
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
