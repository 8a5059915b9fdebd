package main

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

func TestAStrayPercentIsTextAsItIsToAirflow(t *testing.T) {
	r := newRig(t, withPolicy(`{"deny": {}}`))
	// Python's unquote decodes each valid escape once, and leaves the rest.
	for sent, key := range map[string]string{
		"cpu_%": "cpu_%", "a%zz": "a%zz", "50%25": "50%", "%": "%", "%%41": "%A", "%4": "%4", "%%34%31": "%41", "a%%20b": "a% b",
		strings.Repeat("a", 9000) + "%": strings.Repeat("a", 9000) + "%",
	} {
		granted := r.bearer(tiToken.Claims{Grants: tiToken.Grants{"variables:read": {key}}})
		if len(key) > 100 {
			granted = r.bearer(tiToken.Claims{})
		}
		got := r.send("GET /execution/variables/"+sent+"?q=5%", granted, "X-Note: 100%")
		require.NotNil(t, got.forwarded, sent)
		assert.Equal(t, "/execution/variables/"+key, got.forwarded.URL.Path)
		assert.Equal(t, "5%", got.forwarded.URL.Query().Get("q"))
		assert.Equal(t, "100%", got.forwarded.Header.Get("X-Note"))
	}
}

func TestAStrayPercentIsNoWayRoundAPolicyOrAGrant(t *testing.T) {
	r := newRig(t)
	r.expect(http.StatusForbidden, r.bearer(tiToken.Claims{}),
		"GET /execution/variables/%%372oot_password", "GET /execution/variables/root_password%", "GET /execution/variables/cpu_%",
		"GET /execution/task-instances/{A}%/heartbeat", "GET /execution/xcoms/d/r/t/%/%2e%2e")
	r.expect(http.StatusForbidden, r.bearer(tiToken.Claims{Grants: tiToken.Grants{"xcoms:read": {"etl"}}}), "GET /execution/xcoms/%%365tl/r/t/k")
}

func TestBodiesAreNeverAlteredHoweverRequestsArrive(t *testing.T) {
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %s", r.URL.Path, must(io.ReadAll(r.Body)))
	}))
	defer airflow.Close()
	r := newRig(t, withUpstreams(airflow.URL))
	const body = "GET /a% HTTP/1.1\r\n\r\n100%\n"
	request := func(key string) string {
		return fmt.Sprintf("POST /execution/xcoms/d/r/t/%s HTTP/1.1\r\nHost: x\r\n%s\r\nContent-Length: %d\r\n\r\n%s", key, r.bearer(tiToken.Claims{}), len(body), body)
	}
	conn := must(net.Dial("tcp", r.addr))
	defer conn.Close()
	answers := bufio.NewReader(conn)
	exchange := func(send, wantKey string) {
		must(io.WriteString(conn, send))
		resp, err := http.ReadResponse(answers, nil)
		require.NoError(t, err)
		defer resp.Body.Close()
		require.Equal(t, "/execution/xcoms/d/r/t/"+wantKey+" "+body, string(must(io.ReadAll(resp.Body))))
	}

	odd, next := request("cpu_%"), request("a%20b")
	for cut := range len(next) { // Part of the next request comes early, as from a client that pipelines.
		exchange(odd+next[:cut], "cpu_%")
		exchange(next[cut:], "a b")
	}
}

func TestARequestThatCannotBeReadIsLoggedAndCounted(t *testing.T) {
	r := newRig(t)
	token := r.bearer(tiToken.Claims{})
	for status, header := range map[int]string{
		http.StatusBadRequest:                  "Bad Name: " + signature(token),
		http.StatusExpectationFailed:           "Expect: more",
		http.StatusRequestHeaderFieldsTooLarge: "Long: " + strings.Repeat("a", 68<<10),
		http.StatusNotImplemented:              "Transfer-Encoding: zip",
	} {
		before := len(r.log.String())
		r.expect(status, header, readRegion)
		assert.Regexp(t, fmt.Sprintf(`^[^\n]*reason=bad_request [^\n]*cannot be read: %d [^\n]*remote=127.0.0.1:\d+\n$`, status), r.log.String()[before:])
		assert.Contains(t, r.page("/metrics").Body.String(), fmt.Sprintf(`execauth_responses_total{code="%d",route=""} 1`, status))
	}
	r.expect(http.StatusNotFound, token, "OPTIONS *")
	assert.NotContains(t, r.log.String(), signature(token))
}

func TestAnotherProtocolIsNamedInTheLog(t *testing.T) {
	secure := httptest.NewTLSServer(nil)
	secure.Close()
	withTLS := func(g *gateway) { g.tls = func() *tls.Config { return secure.TLS } }
	const request, preface = "GET /execution/health HTTP/1.1\r\nHost: x\r\n\r\n", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
	const proxy1, proxy2 = "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00"
	for _, c := range []struct {
		tls        bool
		sent, want string
	}{
		{false, preface, "h2c"}, {true, preface, "h2c"},
		{false, proxy1 + request, "the PROXY protocol"}, {true, proxy1, "the PROXY protocol"},
		{false, proxy2 + request, "the PROXY protocol"}, {true, proxy2, "the PROXY protocol"},
		{false, "\x16\x03\x01\x00\x02\n\n", "TLS, and the gateway has no -tls-cert"}, {true, request, "plain HTTP"},
	} {
		r := newRig(t, func(g *gateway) {
			if c.tls {
				withTLS(g)
			}
		})
		conn := must(net.Dial("tcp", r.addr))
		must(io.WriteString(conn, c.sent))
		_, _ = io.Copy(io.Discard, conn)
		require.NoError(t, conn.Close())
		assert.Contains(t, r.log.String(), c.want, "%q", c.sent)
	}
}
