package main

import (
	"net/http"
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
)

// trustedProxies are the networks whose X-Forwarded headers are believed.
type trustedProxies []netip.Prefix

func (t trustedProxies) contain(addr netip.Addr) bool {
	return slices.ContainsFunc(t, func(p netip.Prefix) bool { return p.Contains(addr.Unmap()) })
}

func (t trustedProxies) sent(r *http.Request) bool {
	if len(t) == 0 {
		return false
	}
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	return err == nil && t.contain(peer.Addr())
}

// client returns the nearest address on the request's way that is not a trusted proxy's.
// The addresses before that one are the client's own word.
func (t trustedProxies) client(r *http.Request) string {
	client := r.RemoteAddr
	if !t.sent(r) {
		return client
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header["X-Forwarded-For"], ","), ",")) {
		addr, err := netip.ParseAddr(strings.TrimSpace(hop))
		if err != nil {
			break
		}
		if client = addr.WithZone("").String(); !t.contain(addr) {
			break
		}
	}
	return client
}

// setForwarded tells Airflow where the request came from.
func (t trustedProxies) setForwarded(r *httputil.ProxyRequest) {
	if !t.sent(r.In) {
		r.SetXForwarded()
		return
	}
	r.Out.Header["X-Forwarded-For"] = r.In.Header["X-Forwarded-For"]
	r.SetXForwarded()
	for _, name := range []string{"X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := r.In.Header[name]; len(values) > 0 {
			r.Out.Header[name] = values
		}
	}
}
