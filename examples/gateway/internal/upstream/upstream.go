// Package upstream is the gateway's side toward Airflow. It spreads requests over the
// API servers, and never sends twice a request that one of them may have received.
package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/execauth/execauth/examples/gateway/internal/throttle"
)

const (
	// restTime is how long a server that could not be reached is asked last.
	restTime = 5 * time.Second

	// failureBurst is how many failures of one server are logged in a window.
	failureBurst = 3

	// staleTries is how many connections to one server a request may find closed.
	staleTries = 3
)

// A Pool is an [http.RoundTripper] for Airflow's API servers, which take turns.
// Of a request's URL it reads only the path and the query.
type Pool struct {
	// TLS returns the settings for the servers that are https.
	TLS func() *tls.Config

	servers []*server
	turn    atomic.Uint32

	log      *slog.Logger
	throttle *throttle.Throttle
}

// A server is one API server.
type server struct {
	url       *url.URL
	transport *http.Transport
	restUntil atomic.Pointer[time.Time] // nil until it cannot be reached, and again once it answers

	latency                 prometheus.Observer
	unreachable, unanswered prometheus.Counter
}

// NewPool returns a Pool of the servers at urls, whose metrics it adds to metrics.
func NewPool(urls []string, metrics promauto.Factory, log *slog.Logger) (*Pool, error) {
	if len(urls) == 0 {
		return nil, errNoUpstream
	}
	connectTimeout := 10 * time.Second
	if len(urls) > 1 {
		connectTimeout = 2 * time.Second // This leaves time for another server within the Task SDK's 5 s.
	}
	p := &Pool{log: log, throttle: throttle.New(log, failureBurst)}
	for _, raw := range urls {
		address, err := parseUpstream(raw)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(p.servers, func(s *server) bool { return *s.url == *address }) {
			continue
		}
		s := &server{url: address}
		connect := func(ctx context.Context, _, hostPort string) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(ctx, connectTimeout)
			defer cancel()
			return p.connect(ctx, s, hostPort)
		}
		s.transport = &http.Transport{ // Not the default transport, which would show tokens to $HTTP_PROXY.
			DialContext: connect, DialTLSContext: connect,
			ResponseHeaderTimeout: time.Minute,
			IdleConnTimeout:       4 * time.Second, // Close before uvicorn may, at 5 s.
			MaxIdleConnsPerHost:   256,
			DisableCompression:    true,
		}
		s.watch(metrics)
		p.servers = append(p.servers, s)
	}
	return p, nil
}

var errNoUpstream = errors.New("give the URL of Airflow's API server, such as http://127.0.0.1:8080")

// parseUpstream does not quote raw in an error, since it may hold a password.
func parseUpstream(raw string) (*url.URL, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errNoUpstream
	}
	if u.User != nil || u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("give only a scheme, host and port; a base path comes from [api] base_url")
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host}, nil
}

// NeedsTLS reports whether a server is https.
func (p *Pool) NeedsTLS() bool {
	return slices.ContainsFunc(p.servers, func(s *server) bool { return s.url.Scheme == "https" })
}

// connect opens a connection to s, and rests s if that fails. The transport
// lets it finish when the worker has given up, so a silent server is noticed too.
func (p *Pool) connect(ctx context.Context, s *server, hostPort string) (net.Conn, error) {
	dial := new(net.Dialer).DialContext
	if s.url.Scheme == "https" {
		dial = (&tls.Dialer{Config: p.TLS()}).DialContext
	}
	conn, err := dial(ctx, "tcp", hostPort)
	if err != nil {
		s.rest()
		s.unreachable.Inc()
		p.logFailure(ctx, s, err)
		return nil, err
	}
	return &countingConn{Conn: conn}, nil
}

func (s *server) rest() { s.restUntil.Store(new(time.Now().Add(restTime))) }

func (p *Pool) markReachable(ctx context.Context, s *server) {
	if s.restUntil.Load() != nil && s.restUntil.Swap(nil) != nil && p.throttle.Allow("recovery of "+s.url.String()) {
		p.log.InfoContext(ctx, "Airflow can be reached again", "upstream", s.url.String())
	}
}

func (p *Pool) logFailure(ctx context.Context, s *server, err error) {
	if p.throttle.Allow("failure of " + s.url.String()) {
		p.log.ErrorContext(ctx, "no answer from Airflow", "upstream", s.url.String(), "error", err)
	}
}

// order returns every server, in the order in which one request tries them.
// When a server's rest is over, a single request tries it first.
func (p *Pool) order() []*server {
	if len(p.servers) == 1 {
		return p.servers
	}
	var due, ready, resting []*server
	for _, s := range p.servers {
		switch until := s.restUntil.Load(); {
		case until == nil:
			ready = append(ready, s)
		case due == nil && time.Now().After(*until) && s.restUntil.CompareAndSwap(until, new(time.Now().Add(restTime))):
			due = append(due, s)
		default:
			resting = append(resting, s)
		}
	}
	first := p.turn.Add(1) % uint32(max(len(ready), 1)) //nolint:gosec // There are few servers.
	return slices.Concat(due, ready[first:], ready[:first], resting)
}

// RoundTrip goes on to another server only while no byte of r has left the gateway.
func (p *Pool) RoundTrip(r *http.Request) (*http.Response, error) {
	m, err := newMessage(r)
	if err != nil {
		return nil, err
	}
	for _, s := range p.order() {
		var resp *http.Response
		var result outcome
		for range staleTries {
			start := time.Now()
			if resp, result, err = m.send(s); err == nil {
				s.latency.Observe(time.Since(start).Seconds())
				p.markReachable(r.Context(), s)
				return resp, nil
			}
			if result != foundClosed {
				break
			}
		}
		if r.Context().Err() != nil || errors.Is(err, errBadBody) { // A client that hangs up or sends nonsense is not Airflow's fault.
			break
		}
		if result != notConnected {
			s.unanswered.Inc()
			p.logFailure(r.Context(), s, err)
		}
		if result == perhapsReceived {
			break
		}
	}
	return nil, err
}
