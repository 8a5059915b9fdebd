package upstream

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// nameInterval is the time between two look-ups of a name. A server that has
// moved is found within the Task SDK's retries, which last at least 4 s.
const nameInterval = 2 * time.Second

// An origin is one URL of Airflow. Each address of its host is a server.
type origin struct {
	pool    *Pool
	url     *url.URL
	port    uint16
	servers []*server

	latency                 prometheus.Observer
	unreachable, unanswered prometheus.Counter
}

var errNoUpstream = errors.New("give the URL of Airflow's API server, such as http://127.0.0.1:8080")

// newOrigin does not quote raw in an error, since it may hold a password.
func (p *Pool) newOrigin(raw string) (*origin, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errNoUpstream
	}
	if u.User != nil || u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("give only a scheme, host and port; a base path comes from [api] base_url")
	}
	port, err := strconv.ParseUint(cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme]), 10, 16)
	if err != nil {
		return nil, errors.New("give a port below 65536")
	}
	o := &origin{pool: p, url: &url.URL{Scheme: u.Scheme, Host: u.Host}, port: uint16(port)}
	if addr, err := netip.ParseAddr(u.Hostname()); err == nil {
		o.setAddresses([]netip.Addr{addr})
	}
	return o, nil
}

func (o *origin) isHTTPS() bool { return o.url.Scheme == "https" }

func (p *Pool) followNames(ctx context.Context) {
	var first sync.WaitGroup
	for _, o := range p.origins {
		if _, err := netip.ParseAddr(o.url.Hostname()); err != nil {
			first.Add(1)
			done := sync.OnceFunc(first.Done)
			time.AfterFunc(nameInterval, done)
			go o.followName(ctx, done)
		}
	}
	first.Wait()
}

// followName keeps the last addresses while the resolver fails. It drops them if
// the name is gone, since they may be another host's by now, and calls carry tokens.
func (o *origin) followName(ctx context.Context, lookedUp func()) {
	for p := o.pool; ; {
		addrs, err := p.lookUp(ctx, "ip", o.url.Hostname())
		if dns, ok := errors.AsType[*net.DNSError](err); err == nil || ok && dns.IsNotFound {
			o.setAddresses(addrs)
		}
		if err != nil && ctx.Err() == nil && p.throttle.Allow("name of "+o.url.String()) {
			p.log.ErrorContext(ctx, "Airflow's name cannot be looked up", "upstream", o.url.String(), "error", err)
		}
		lookedUp()
		select {
		case <-ctx.Done():
			return
		case <-time.After(nameInterval):
		}
	}
}

// setAddresses keeps the health and the connections of the servers that stay. A server that goes finishes its calls.
func (o *origin) setAddresses(addrs []netip.Addr) {
	o.pool.mu.Lock()
	defer o.pool.mu.Unlock()
	for i, addr := range addrs {
		addrs[i] = addr.Unmap()
	}
	o.servers = slices.DeleteFunc(o.servers, func(s *server) bool { return !slices.Contains(addrs, s.addr.Addr()) })
	for _, addr := range addrs {
		if !slices.ContainsFunc(o.servers, func(s *server) bool { return s.addr.Addr() == addr }) {
			o.servers = append(o.servers, &server{origin: o, addr: netip.AddrPortFrom(addr, o.port)})
		}
	}
}

// isUp reports whether all the IPv4 servers are up, or all the IPv6 servers.
// A name such as localhost has an address of each kind, and Airflow may listen on only one.
func (o *origin) isUp() bool {
	o.pool.mu.Lock()
	defer o.pool.mu.Unlock()
	someRest := map[bool]bool{} // by whether the address is IPv4
	for _, s := range o.servers {
		is4 := s.addr.Addr().Is4()
		someRest[is4] = someRest[is4] || !s.isUp()
	}
	for _, rests := range someRest {
		if !rests {
			return true
		}
	}
	return false
}
