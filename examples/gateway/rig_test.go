package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/examples/gateway/internal/upstream"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// A rig is a gateway in front of a mock Airflow, both on loopback.
type rig struct {
	t        *testing.T
	gateway  *gateway
	tokens   *tokentest.Issuer
	airflow  *httptest.Server
	addr     string
	twinAddr string
	log      logBuffer
	reached  chan *http.Request
	answer   http.Header // what the mock adds to its 200
}

// newTestGateway returns a gateway that lacks only its upstreams.
func newTestGateway(o options, val *tiToken.Validator, current func() *policy.Policy, log *slog.Logger) *gateway {
	o.idleTimeout, o.maxConnections = time.Minute, 100
	return &gateway{
		options: o, validator: val, checkKeys: func(context.Context) error { return nil }, policy: current,
		decisions: newDecisionLog(log, o.audit), metrics: newMetrics(), log: log,
	}
}

func newRig(t *testing.T, adjust ...func(*gateway)) *rig {
	t.Helper()
	r := &rig{t: t, tokens: tokentest.New(t), reached: make(chan *http.Request, 1)}
	r.airflow = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		maps.Copy(w.Header(), r.answer)
		r.reached <- req.Clone(req.Context())
	}))
	t.Cleanup(r.airflow.Close)

	stored := must(policy.Load("testdata/policy-v1.json"))
	g := newTestGateway(options{}, r.tokens.Validator, func() *policy.Policy { return stored }, slog.New(slog.NewTextHandler(&r.log, nil)))
	for _, f := range adjust {
		f(g)
	}
	if g.upstreams == nil {
		withUpstreams(r.airflow.URL)(g)
	}
	r.gateway = g

	s, listener := must(g.site()), must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = s.Serve(listener) }()
	t.Cleanup(func() { _ = listener.Close() })
	r.addr = listener.Addr().String()
	return r
}

// newTwinRig returns a rig that sends each request to the twin as well.
func newTwinRig(t *testing.T, adjust ...func(*gateway)) *rig {
	t.Helper()
	r := newRig(t, adjust...)
	twin := httptest.NewServer(must(newProxy(must(url.Parse(r.airflow.URL)), r.tokens.Validator, r.gateway.policy, nil)))
	t.Cleanup(twin.Close)
	r.twinAddr = twin.Listener.Addr().String()
	return r
}

// withUpstreams puts other servers in the place of a rig's mock.
func withUpstreams(urls ...string) func(*gateway) {
	return func(g *gateway) { g.upstreams = must(upstream.NewPool(urls, g.metrics.add, g.log)) }
}

// page returns the answer of the metrics listener.
func (r *rig) page(path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	r.gateway.probes(r.t.Context()).ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w
}

func parse(text string) *policy.Policy {
	return must(policy.Parse(policy.File{Name: "policy.yaml", Data: []byte(text)}))
}

// withPolicy makes a rig enforce the policy in text.
func withPolicy(text string) func(*gateway) {
	p := parse(text)
	return func(g *gateway) { g.policy = func() *policy.Policy { return p } }
}

// bearer returns the header line of a token for task A.
func (r *rig) bearer(claims tiToken.Claims) string {
	claims.Subject = idA
	return "Authorization: Bearer " + r.tokens.Token(claims)
}

// A result is the gateway's answer, and the request that reached Airflow, if one did.
type result struct {
	status    int
	header    http.Header
	body      string
	forwarded *http.Request
}

// send writes a request such as "GET /path" byte for byte, as no client would.
// It replaces {A} and {B} with task ids.
func (r *rig) send(request string, headers ...string) result {
	r.t.Helper()
	got := r.sendTo(r.addr, request, headers...)
	if r.twinAddr != "" {
		assert.Equal(r.t, got.verdict(), r.sendTo(r.twinAddr, request, headers...).verdict(), "the twin, on %q", request)
	}
	return got
}

func (got result) verdict() string {
	if got.forwarded == nil {
		return fmt.Sprint(got.status, got.body)
	}
	return fmt.Sprint(got.status, got.forwarded.RequestURI, got.forwarded.Header["Authorization"], got.forwarded.Header["Upgrade"], got.forwarded.Header["Cookie"])
}

func (r *rig) sendTo(addr, request string, headers ...string) result {
	r.t.Helper()
	conn, err := net.Dial("tcp", addr)
	require.NoError(r.t, err)
	defer conn.Close()
	request = strings.NewReplacer("{A}", idA, "{B}", idB).Replace(request)
	_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", request, strings.Join(append(headers, "Host: gateway.test"), "\r\n"))
	require.NoError(r.t, err)

	method, _, _ := strings.Cut(request, " ")
	resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: method})
	require.NoError(r.t, err)
	defer resp.Body.Close()
	got := result{status: resp.StatusCode, header: resp.Header, body: string(must(io.ReadAll(resp.Body)))}
	select {
	case got.forwarded = <-r.reached:
	default:
	}
	return got
}

// expect checks each request's status, and that Airflow saw it only if that is 200.
func (r *rig) expect(status int, header string, requests ...string) {
	r.t.Helper()
	for _, request := range requests {
		got := r.send(request, header)
		if got.status != status || (got.forwarded != nil) != (status == http.StatusOK) {
			r.t.Errorf("%q: got %d %s, forwarded: %t; want %d", request, got.status, got.body, got.forwarded != nil, status)
		}
	}
}
