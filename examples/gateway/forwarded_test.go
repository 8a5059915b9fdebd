package main

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnlyATrustedProxyIsBelieved(t *testing.T) {
	for _, c := range []struct {
		trusted               []string
		sent, forwarded       string
		proto, host, loggedAs string
	}{
		{[]string{"10.0.0.0/8"}, "192.0.2.1", "127.0.0.1", "http", "gateway.test", `127.0.0.1:\d+`},
		{[]string{"127.0.0.0/8"}, "192.0.2.1", "192.0.2.1, 127.0.0.1", "https", "outer.test", "192.0.2.1"},
		{[]string{"127.0.0.0/8", "10.0.0.0/8"}, "192.0.2.9, 192.0.2.1, 10.0.0.1", "192.0.2.9, 192.0.2.1, 10.0.0.1, 127.0.0.1", "https", "outer.test", "192.0.2.1"},
		{[]string{"127.0.0.0/8"}, "198.51.100.7:50123", "198.51.100.7:50123, 127.0.0.1", "https", "outer.test", "198.51.100.7"},
		{[]string{"127.0.0.0/8"}, "[2001:db8::7]:50123, 127.0.0.2:80", "[2001:db8::7]:50123, 127.0.0.2:80, 127.0.0.1", "https", "outer.test", "2001:db8::7"},
		{[]string{"127.0.0.0/8"}, "[2001:db8::7]", "[2001:db8::7], 127.0.0.1", "https", "outer.test", "2001:db8::7"},
		{[]string{"127.0.0.0/8"}, "192.0.2.1, text", "192.0.2.1, text, 127.0.0.1", "https", "outer.test", `127.0.0.1:\d+`},
	} {
		r := newRig(t, func(g *gateway) {
			for _, cidr := range c.trusted {
				g.proxies = append(g.proxies, netip.MustParsePrefix(cidr))
			}
		})
		headers := []string{"X-Forwarded-For: " + c.sent, "X-Forwarded-Proto: https", "X-Forwarded-Host: outer.test"}
		got := r.send("GET /execution/health", headers...).forwarded
		require.NotNil(t, got)
		assert.Equal(t, []string{c.forwarded}, got.Header.Values("X-Forwarded-For"))
		assert.Equal(t, []string{c.proto}, got.Header.Values("X-Forwarded-Proto"))
		assert.Equal(t, []string{c.host}, got.Header.Values("X-Forwarded-Host"))

		r.send(readRegion, headers...)
		assert.Regexp(t, " remote="+c.loggedAs+"\n", r.log.String())
	}
}
