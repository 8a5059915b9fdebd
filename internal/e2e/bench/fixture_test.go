package bench

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

const (
	liveTokens = 10_000
	audience   = "urn:airflow.apache.org:task"
	issuer     = "airflow" // auth0's validator needs one
)

// A fleet is a key, and tasks that each hold a token.
type fleet struct {
	algorithm string
	cfg       tiToken.Config
	verifyKey any // as the peers take it
	ids       []string
	headers   []string
}

func newFleet(algorithm string, size int) *fleet {
	f := &fleet{algorithm: algorithm, verifyKey: []byte(testkit.Secret)}
	key := testkit.Key(algorithm)
	switch algorithm {
	case "RS256":
		f.verifyKey = testkit.RSA().Public()
	case "EdDSA":
		private := testkit.Ed25519()
		key, f.verifyKey = testkit.Must(keys.ParsePEM(testkit.PEM(private))), private.Public()
	}
	// Long enough that no token comes near its end during a run.
	f.cfg = tiToken.Config{Key: key, Issuer: []string{issuer}, Lifetime: 4 * time.Hour}
	gen := testkit.Must(tiToken.NewGenerator(f.cfg))
	for range size {
		id := uuid.NewString()
		f.ids = append(f.ids, id)
		f.headers = append(f.headers, "Bearer "+testkit.Must(gen.Generate(tiToken.Claims{Subject: id})))
	}
	return f
}

var fleets = sync.OnceValue(func() (all []*fleet) {
	for _, algorithm := range testkit.Algorithms {
		all = append(all, newFleet(algorithm, liveTokens))
	}
	return all
})

var heartbeat = testkit.Status(http.StatusNoContent)

// execauth is the whole chain, with an empty cache.
func execauth(f *fleet) http.Handler {
	val, gen := testkit.Must(tiToken.NewValidator(f.cfg)), testkit.Must(tiToken.NewGenerator(f.cfg))
	return middleware.JWTBearer(val, middleware.WithLogger(testkit.Quiet))(
		reissue.ReissueMiddleware(gen)(middleware.RequireAuth("ti:self")(heartbeat)))
}

// A caller sends requests as a router would pass them on. It reuses one request
// and is its own ResponseWriter, so only the middleware is measured.
type caller struct {
	*fleet
	request *http.Request
	bearer  []string
	header  http.Header
	status  int
}

func (f *fleet) caller() *caller {
	c := &caller{fleet: f, request: httptest.NewRequest(http.MethodPut, "/heartbeat", nil), bearer: []string{""}, header: http.Header{}}
	c.request.Header["Authorization"] = c.bearer
	return c
}

func (c *caller) Header() http.Header         { return c.header }
func (c *caller) WriteHeader(status int)      { c.status = status }
func (c *caller) Write(p []byte) (int, error) { return len(p), nil }

func (c *caller) send(h http.Handler, id, header string) int {
	c.status, c.bearer[0] = 0, header
	c.request.SetPathValue("task_instance_id", id)
	h.ServeHTTP(c, c.request)
	return c.status
}

// heartbeat sends that of task i, which must pass.
func (c *caller) heartbeat(b *testing.B, h http.Handler, i int) {
	i %= len(c.ids)
	if status := c.send(h, c.ids[i], c.headers[i]); status != http.StatusNoContent {
		b.Errorf("status %d", status)
	}
}

func (f *fleet) warm(b *testing.B, h http.Handler) http.Handler {
	c := f.caller()
	for i := range f.ids {
		c.heartbeat(b, h, i)
	}
	return h
}
