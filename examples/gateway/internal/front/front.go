// Package front is the gateway's side toward the workers: its listeners, their TLS, and who the client is.
package front

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/execauth/execauth/middleware/audit"
)

// A Front stands between workers' sockets and net/http. It ends TLS, makes a stray
// "%" in a request line readable, and reports the refusals that reach no handler.
type Front struct {
	TLS     func() *tls.Config // nil for plain HTTP
	Proxies Proxies

	IdleTimeout    time.Duration
	MaxConnections int

	// Refused is told of each such refusal. status is "" if a handler's answer is counted anyway, or there is none in HTTP.
	Refused func(remote, status string, reason audit.Reason, cause error)
}

// Site returns the server that workers call.
func (f Front) Site(flag, addr string, next http.Handler, log *slog.Logger) Site {
	s := NewSite(flag, addr, f.handler(next), log)
	s.adapt = func(l net.Listener) net.Listener { return &workerListener{Listener: l, front: &f} }
	s.server.IdleTimeout = f.IdleTimeout
	s.server.DisableGeneralOptionsHandler = true
	s.server.ConnContext = func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) }
	open := &connections{limit: f.MaxConnections}
	s.server.ConnState = func(conn net.Conn, state http.ConnState) {
		c := conn.(*workerConn)
		if state == http.StateIdle {
			c.phase.Store(answered)
		}
		if state != http.StateActive {
			c.head.reset()
		}
		open.note(c, state)
	}
	return s
}

var errHTTP2 = errors.New("the client speaks HTTP/2 (h2c, or h2 without ALPN), and the gateway speaks HTTP/1.1; set that in the load balancer")

func (f Front) handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := r.Context().Value(connKey{}).(*workerConn)
		c.phase.Store(inHandler)
		if r.ProtoMajor != 1 { // net/http takes the preface of HTTP/2 for a request.
			f.Refused(r.RemoteAddr, "505", audit.BadRequest, errHTTP2)
			w.Header().Set("Connection", "close")
			w.WriteHeader(http.StatusHTTPVersionNotSupported)
			return
		}
		r = r.WithContext(WithRemote(r.Context(), f.Proxies.client(r)))
		r.TLS = c.state
		if r.ContentLength == 0 {
			next.ServeHTTP(w, r)
			return
		}
		body := &watchedBody{ReadCloser: r.Body}
		r.Body = body
		next.ServeHTTP(w, r)
		if !body.ended.Load() {
			_ = c.SetReadDeadline(time.Now().Add(drainTimeout))
		}
	})
}

// drainTimeout bounds net/http's wait for the rest of a body that was refused. Anyone can cause that wait.
const drainTimeout = time.Second

type watchedBody struct {
	io.ReadCloser
	ended atomic.Bool
}

func (b *watchedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		b.ended.Store(true)
	}
	return n, err
}

type workerListener struct {
	net.Listener
	front      *Front
	largeHeads atomic.Int32
}

func (l *workerListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &workerConn{front: l.front, socket: &socket{Conn: conn, wantsTLS: l.front.TLS != nil}}
	c.head.large = &l.largeHeads
	if c.Conn = c.socket; c.socket.wantsTLS {
		c.Conn = tls.Server(c.socket, l.front.TLS())
	}
	return c, nil
}

type (
	connKey   struct{}
	remoteKey struct{}
)

// WithRemote lets an observer, which gets only a context, name the client.
func WithRemote(ctx context.Context, remote string) context.Context {
	return context.WithValue(ctx, remoteKey{}, remote)
}

// Remote returns the address of a request's client.
func Remote(ctx context.Context) string {
	remote, _ := ctx.Value(remoteKey{}).(string)
	return remote
}

// ReportUnreadable reports a request of a [Front] that a handler, not net/http, found it cannot read.
func ReportUnreadable(ctx context.Context, cause error) {
	if c, ok := ctx.Value(connKey{}).(*workerConn); ok {
		c.front.Refused(Remote(ctx), "", audit.BadRequest, cause)
	}
}
