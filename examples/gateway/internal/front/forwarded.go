package front

import (
	"net/http"
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
)

// Proxies are the networks whose X-Forwarded headers are believed.
type Proxies []netip.Prefix

func (t Proxies) contain(addr netip.Addr) bool {
	return slices.ContainsFunc(t, func(p netip.Prefix) bool { return p.Contains(addr.Unmap()) })
}

func (t Proxies) sent(r *http.Request) bool {
	if len(t) == 0 {
		return false
	}
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	return err == nil && t.contain(peer.Addr())
}

// client returns the nearest address on the request's way that is not a trusted proxy's.
// The addresses before that one are the client's own word.
func (t Proxies) client(r *http.Request) string {
	client := r.RemoteAddr
	if !t.sent(r) {
		return client
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header["X-Forwarded-For"], ","), ",")) {
		addr, err := parseHop(strings.TrimSpace(hop))
		if err != nil {
			break
		}
		if client = addr.WithZone("").String(); !t.contain(addr) {
			break
		}
	}
	return client
}

// parseHop reads an address as proxies write it: bare, in brackets, or with a port.
func parseHop(hop string) (netip.Addr, error) {
	if withPort, err := netip.ParseAddrPort(hop); err == nil {
		return withPort.Addr(), nil
	}
	return netip.ParseAddr(strings.Trim(hop, "[]"))
}

// SetForwarded tells Airflow where the request came from.
func (t Proxies) SetForwarded(r *httputil.ProxyRequest) {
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
