package upstream

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newPool(urls ...string) *Pool {
	return must(NewPool(urls, promauto.With(nil), slog.New(slog.DiscardHandler)))
}

func echoServer(t *testing.T) (*httptest.Server, *atomic.Int32) {
	var requests atomic.Int32
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		_, _ = w.Write(must(io.ReadAll(r.Body)))
	}))
	t.Cleanup(s.Close)
	return s, &requests
}

// An unwritableConn is one that its server closed, unnoticed.
type unwritableConn struct{ net.Conn }

func (unwritableConn) Write([]byte) (int, error) { return 0, io.ErrClosedPipe }

func TestARequestThatNeverLeftIsSentOnAnotherConnection(t *testing.T) {
	t.Run("held", func(t *testing.T) { sendAfterAClosedConnection(t, "value") })
	t.Run("streamed", func(t *testing.T) { sendAfterAClosedConnection(t, strings.Repeat("value", smallBody)) })
}

func sendAfterAClosedConnection(t *testing.T, body string) {
	airflow, requests := echoServer(t)
	pool := newPool(airflow.URL)
	var dials atomic.Int32
	transport := pool.servers[0].transport
	connect := transport.DialContext
	transport.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := connect(ctx, network, addr)
		if dials.Add(1) == 1 {
			conn = &countingConn{Conn: unwritableConn{conn}}
		}
		return conn, err
	}
	resp, err := pool.RoundTrip(must(http.NewRequest(http.MethodPost, "/", strings.NewReader(body))))
	require.NoError(t, err)
	defer resp.Body.Close()
	assert.Equal(t, body, string(must(io.ReadAll(resp.Body))))
	assert.EqualValues(t, 2, dials.Load())
	assert.EqualValues(t, 1, requests.Load())
}

func TestAHandshakeIsNoAnswer(t *testing.T) {
	// Under TLS 1.3 the client's handshake has succeeded before the server judges it.
	strict := httptest.NewUnstartedServer(http.NotFoundHandler())
	strict.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert, MinVersion: tls.VersionTLS13}
	strict.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	strict.StartTLS()
	defer strict.Close()
	pool := newPool(strict.URL)
	pool.TLS = func() *tls.Config { return strict.Client().Transport.(*http.Transport).TLSClientConfig }
	pool.servers[0].restUntil.Store(new(time.Now().Add(-time.Second)))

	_, err := pool.RoundTrip(must(http.NewRequest(http.MethodGet, "/", nil))) //nolint:bodyclose // There is no answer.
	require.Error(t, err)
	assert.NotNil(t, pool.servers[0].restUntil.Load())
}

func TestASilentServerIsNoticedThoughTheWorkerLeft(t *testing.T) {
	silent := must(net.Listen("tcp", "127.0.0.1:0")) // It never begins the handshake.
	defer silent.Close()
	up, requests := echoServer(t)
	u := newPool(up.URL, "https://"+silent.Addr().String())
	u.TLS = func() *tls.Config { return &tls.Config{} }

	ctx, leave := context.WithCancel(t.Context())
	go func() {
		conn := must(silent.Accept())
		t.Cleanup(func() { _ = conn.Close() })
		leave()
	}()
	_, err := u.RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodGet, "/", nil))) //nolint:bodyclose // There is no answer.
	require.ErrorIs(t, err, context.Canceled)
	assert.Zero(t, requests.Load())
	assert.Eventually(t, func() bool { return u.servers[1].restUntil.Load() != nil }, time.Minute, 10*time.Millisecond)
}

func TestOneRequestTriesAServerAfterItsRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := newPool("http://127.0.0.1:1", "http://127.0.0.1:2")
		down, up := u.servers[0], u.servers[1]
		down.restUntil.Store(new(time.Now().Add(restTime)))
		firsts := func() []*server { return []*server{u.order()[0], u.order()[0], u.order()[0]} }

		assert.Equal(t, []*server{up, up, up}, firsts())
		assert.Equal(t, []*server{up, down}, u.order(), "a resting server is the last resort")
		time.Sleep(restTime + 1)
		assert.Equal(t, []*server{down, up, up}, firsts())
		u.markReachable(t.Context(), down)
		assert.Contains(t, firsts()[:2], down)
	})
}
