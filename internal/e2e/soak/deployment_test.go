//go:build soak

package soak

import (
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// A deployment is two servers that sign with one ring and trust one JWKS. Its
// clock moves between rounds, so a slow machine expires no token.
type deployment struct {
	t                  *testing.T
	elapsed            atomic.Int64
	signing, published *keys.Ring
	keyServer          *httptest.Server
	outage             atomic.Bool
	servers            [2]*server
}

type server struct {
	addr string
	http *http.Server
	jwks *keys.JWKS
}

func newDeployment(t *testing.T, key *keys.Key) *deployment {
	d := &deployment{t: t, signing: testkit.Must(keys.NewRing(key)), published: testkit.Must(keys.NewRing(key))}
	d.keyServer = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if d.outage.Load() {
			http.Error(w, `{"keys": []}`, http.StatusInternalServerError)
			return
		}
		keys.Handler(d.published).ServeHTTP(w, r)
	}))
	for i := range d.servers {
		d.servers[i] = &server{addr: "127.0.0.1:0"}
		d.start(d.servers[i])
	}
	return d
}

func (d *deployment) now() time.Time { return time.Unix(1_800_000_000+d.elapsed.Load(), 0) }

func (d *deployment) config() tiToken.Config {
	return tiToken.Config{Key: d.signing, Lifetime: time.Minute, Now: d.now}
}

func (d *deployment) start(s *server) {
	s.jwks = testkit.Must(keys.NewJWKS(keys.JWKSConfig{
		Location: d.keyServer.URL, PollInterval: 200 * time.Millisecond, RetryInterval: 100 * time.Millisecond, Logger: testkit.Quiet,
	}))
	cfg := d.config()
	cfg.Trust = s.jwks
	gen, val := testkit.Must(tiToken.NewGenerator(cfg)), testkit.Must(tiToken.NewValidator(cfg))

	r, ok := mux.NewRouter(), testkit.Status(http.StatusNoContent)
	ti := route.New(r, middleware.JWTBearer(val, middleware.WithLogger(testkit.Quiet)), reissue.ReissueMiddleware(gen)).Group("/{task_instance_id}")
	ti.Handle("PUT", "/run", reissue.Exchange(gen)(ok), "token:workload")
	ti.Handle("PUT", "/heartbeat", ok)

	listener, err := net.Listen("tcp", s.addr)
	require.NoError(d.t, err)
	serving := &http.Server{Handler: r}
	if s.http == nil {
		s.addr = listener.Addr().String()
	}
	s.http = serving
	go func() { _ = serving.Serve(listener) }()
}

func (s *server) stop() {
	_ = s.http.Close()
	s.jwks.Close()
}

func (d *deployment) close() {
	for _, s := range d.servers {
		s.stop()
	}
	d.keyServer.Close()
}

// publish returns once both servers have fetched these keys, as an operator would wait a poll.
func (d *deployment) publish(published ...*keys.Key) {
	require.NoError(d.t, d.published.Replace(nil, published...))
	for _, s := range d.servers {
		require.Eventually(d.t, func() bool {
			return slices.EqualFunc(s.jwks.Keys(), published, func(a, b *keys.Key) bool { return a.ID() == b.ID() })
		}, time.Minute, 10*time.Millisecond)
	}
}
