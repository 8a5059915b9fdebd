// Package upstream is the gateway's side toward Airflow. It gives each request to the API server
// that is doing best, and never sends twice a request that one of them may have received.
package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/execauth/execauth/examples/gateway/internal/throttle"
)

const (
	// headStart is how long a server may take to connect before the next is tried as well.
	headStart = time.Second

	// failureBurst is how many failures of one server are logged in a window.
	failureBurst = 3

	apiPath    = "/execution"
	healthPath = "/health"
)

// A Pool is an [http.RoundTripper] for Airflow's API servers. Of a request's URL it reads only the path and the query.
//
// A request may try several servers for a connection. Once it has one, it is written there or nowhere.
type Pool struct {
	// TLS returns the settings for the servers that are https.
	TLS func() *tls.Config

	// BasePath is the path of [api] base_url, with no final slash. It is for the Pool's own requests.
	BasePath string

	// Dial opens a connection to an address, which is never a name.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)

	origins  []*origin
	lookUp   func(ctx context.Context, network, host string) ([]netip.Addr, error)
	log      *slog.Logger
	throttle *throttle.Throttle

	mu   sync.Mutex // also guards each origin's servers, and their health
	turn uint64
}

// NewPool returns a Pool of the servers at urls, whose metrics it adds to metrics.
// A URL whose host is a name has no server until [Pool.Follow] is called.
func NewPool(urls []string, metrics promauto.Factory, log *slog.Logger) (*Pool, error) {
	if len(urls) == 0 {
		return nil, errNoUpstream
	}
	p := &Pool{Dial: new(net.Dialer).DialContext, lookUp: net.DefaultResolver.LookupNetIP, log: log, throttle: throttle.New(log, failureBurst)}
	for _, raw := range urls {
		o, err := p.newOrigin(raw)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(p.origins, func(other *origin) bool { return *other.url == *o.url }) {
			o.watch(metrics)
			p.origins = append(p.origins, o)
		}
	}
	return p, nil
}

// Follow looks names up and probes resting servers, until ctx ends. It returns once each name
// has had its first answer, but does not wait long for a resolver that hangs.
func (p *Pool) Follow(ctx context.Context) {
	go p.probeResting(ctx)
	p.followNames(ctx)
}

// NeedsTLS reports whether a server is https.
func (p *Pool) NeedsTLS() bool { return slices.ContainsFunc(p.origins, (*origin).isHTTPS) }

// RoundTrip sends r to one server, once. The call counts in that server's load until the answer's body is closed.
func (p *Pool) RoundTrip(r *http.Request) (*http.Response, error) {
	m, err := newMessage(r)
	if err != nil {
		return nil, err
	}
	c, err := p.connect(r.Context())
	if err != nil {
		return nil, err
	}

	s, isNew, start := c.server, !c.used, time.Now()
	resp, err := c.exchange(m, s.noteStall, func(status int, err error) {
		switch {
		case err == nil:
			s.noteAnswer(status, strings.HasPrefix(r.URL.Path, p.BasePath+apiPath+healthPath))
		case errors.Is(err, errBadBody):
			s.release()
		case r.Context().Err() != nil:
			s.noteAbandoned(status == 0 && !m.isStream && time.Since(start) >= stallTime)
		default:
			s.noteBreak(err, isNew && status == 0)
		}
	})
	if err == nil {
		s.latency.Observe(time.Since(start).Seconds())
	}
	return resp, err
}

var errNoAddress = errors.New("no API server has an address")

// connect returns a connection, and leaves the call counted in the load of that connection's server.
func (p *Pool) connect(ctx context.Context) (*conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s := p.choose(nil)
	if s == nil {
		return nil, errNoAddress
	}
	if c := s.idle.take(); c != nil { // The usual case needs no goroutine.
		return c, nil
	}
	return p.race(ctx, s)
}

// race returns the first connection that is made, to s or to the servers that it tries after s.
// It does not give up on a slow server, since the others may be slower. A connection that loses serves a later call.
func (p *Pool) race(ctx context.Context, s *server) (*conn, error) {
	connected, failed, over := make(chan *conn), make(chan error), make(chan struct{})
	defer close(over)
	enter := func(s *server) {
		c, err := s.connect()
		if err != nil {
			select {
			case failed <- err:
			case <-over:
			}
			return
		}
		select {
		case connected <- c:
		case <-over:
			s.release()
			s.idle.put(c)
		}
	}

	var tried []*server
	var err error
	for failures := 0; s != nil || failures < len(tried); s = p.choose(tried) {
		if s != nil {
			tried = append(tried, s)
			go enter(s)
		}
		select {
		case c := <-connected:
			return c, nil
		case err = <-failed:
			failures++
		case <-time.After(headStart):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return nil, err
}
