package main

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
)

const (
	// restTime is how long a server that could not be reached is asked last.
	restTime = 5 * time.Second

	// failureBurst is how many failures of one server are logged in a window.
	failureBurst = 3

	// staleTries is how many connections to one server a request may find closed.
	staleTries = 3
)

// upstreams is an [http.RoundTripper] for Airflow's API servers, which take turns.
// Of a request's URL it reads only the path and the query.
type upstreams struct {
	servers []*upstream
	tls     func() *tls.Config // for the servers that are https
	turn    atomic.Uint32

	log      *slog.Logger
	throttle *throttle
}

// An upstream is one API server.
type upstream struct {
	url       *url.URL
	transport *http.Transport
	restUntil atomic.Pointer[time.Time] // nil until it cannot be reached, and again once it answers

	latency                 prometheus.Observer
	unreachable, unanswered prometheus.Counter
}

func newUpstreams(urls []string, m *metrics, log *slog.Logger) (*upstreams, error) {
	if len(urls) == 0 {
		return nil, errNoUpstream
	}
	connectTimeout := 10 * time.Second
	if len(urls) > 1 {
		connectTimeout = 2 * time.Second // This leaves time for another server within the Task SDK's 5 s.
	}
	u := &upstreams{log: log, throttle: newThrottle(log, failureBurst)}
	for _, raw := range urls {
		address, err := parseUpstream(raw)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(u.servers, func(s *upstream) bool { return *s.url == *address }) {
			continue
		}
		s := &upstream{url: address}
		connect := func(ctx context.Context, _, hostPort string) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(ctx, connectTimeout)
			defer cancel()
			return u.connect(ctx, s, hostPort)
		}
		s.transport = &http.Transport{ // Not the default transport, which would show tokens to $HTTP_PROXY.
			DialContext: connect, DialTLSContext: connect,
			ResponseHeaderTimeout: time.Minute,
			IdleConnTimeout:       4 * time.Second, // Close before uvicorn may, at 5 s.
			MaxIdleConnsPerHost:   256,
			DisableCompression:    true,
		}
		m.watchUpstream(s)
		u.servers = append(u.servers, s)
	}
	return u, nil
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

func (u *upstreams) needTLS() bool {
	return slices.ContainsFunc(u.servers, func(s *upstream) bool { return s.url.Scheme == "https" })
}

// connect opens a connection to s, and rests s if that fails. The transport
// lets it finish when the worker has given up, so a silent server is noticed too.
func (u *upstreams) connect(ctx context.Context, s *upstream, hostPort string) (net.Conn, error) {
	dial := new(net.Dialer).DialContext
	if s.url.Scheme == "https" {
		dial = (&tls.Dialer{Config: u.tls()}).DialContext
	}
	conn, err := dial(ctx, "tcp", hostPort)
	if err != nil {
		s.rest()
		s.unreachable.Inc()
		u.logFailure(ctx, s, err)
		return nil, err
	}
	return &countingConn{Conn: conn}, nil
}

func (s *upstream) rest() { s.restUntil.Store(new(time.Now().Add(restTime))) }

func (u *upstreams) markReachable(ctx context.Context, s *upstream) {
	if s.restUntil.Load() != nil && s.restUntil.Swap(nil) != nil && u.throttle.allow("recovery of "+s.url.String()) {
		u.log.InfoContext(ctx, "Airflow can be reached again", "upstream", s.url.String())
	}
}

func (u *upstreams) logFailure(ctx context.Context, s *upstream, err error) {
	if u.throttle.allow("failure of " + s.url.String()) {
		u.log.ErrorContext(ctx, "no answer from Airflow", "upstream", s.url.String(), "error", err)
	}
}

// order returns every server, in the order in which one request tries them.
// When a server's rest is over, a single request tries it first.
func (u *upstreams) order() []*upstream {
	if len(u.servers) == 1 {
		return u.servers
	}
	var due, ready, resting []*upstream
	for _, s := range u.servers {
		switch until := s.restUntil.Load(); {
		case until == nil:
			ready = append(ready, s)
		case due == nil && time.Now().After(*until) && s.restUntil.CompareAndSwap(until, new(time.Now().Add(restTime))):
			due = append(due, s)
		default:
			resting = append(resting, s)
		}
	}
	first := u.turn.Add(1) % uint32(max(len(ready), 1)) //nolint:gosec // There are few servers.
	return slices.Concat(due, ready[first:], ready[:first], resting)
}

// RoundTrip goes on to another server only while no byte of r has left the gateway.
func (u *upstreams) RoundTrip(r *http.Request) (*http.Response, error) {
	m, err := newMessage(r)
	if err != nil {
		return nil, err
	}
	for _, s := range u.order() {
		var resp *http.Response
		var result outcome
		for range staleTries {
			start := time.Now()
			if resp, result, err = m.send(s); err == nil {
				s.latency.Observe(time.Since(start).Seconds())
				u.markReachable(r.Context(), s)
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
			u.logFailure(r.Context(), s, err)
		}
		if result == perhapsReceived {
			break
		}
	}
	return nil, err
}
