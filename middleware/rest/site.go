package rest

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// A site is the service as browsers see it. It tells its own origins and paths from foreign ones.
type site struct {
	host, path string // the path is escaped, and ends in a slash
	https      bool
	proxies    []netip.Prefix
	origins    *http.CrossOriginProtection
}

func newSite(cfg Config) (site, error) {
	base, err := url.Parse(cfg.BaseURL)
	if err != nil {
		return site{}, errors.New("BaseURL is not a URL")
	}
	s := site{
		host: base.Host, path: strings.TrimSuffix(base.EscapedPath(), "/") + "/", https: cfg.SecureCookie || base.Scheme == "https",
		proxies: slices.Clone(cfg.TrustedProxies), origins: http.NewCrossOriginProtection(),
	}
	isURL := base.Host != "" && (base.Scheme == "https" || base.Scheme == "http")
	isPath := base.Host == "" && base.Scheme == ""
	if !isURL && !isPath || s.path[0] != '/' || strings.Contains(s.path, "//") || strings.Contains(s.path, ";") {
		return site{}, errors.New(`BaseURL must be like "https://host/path/" or "/path/"`)
	}

	origins := cfg.TrustedOrigins
	if isURL {
		origins = append(slices.Clip(origins), base.Scheme+"://"+base.Host) // A proxy may have changed Host.
	}
	for _, origin := range origins {
		if err := s.origins.AddTrustedOrigin(origin); err != nil {
			return site{}, fmt.Errorf("TrustedOrigins: %w", err)
		}
	}
	return s, nil
}

// isHTTPS reports whether the browser's own connection is encrypted.
func (s site) isHTTPS(r *http.Request) bool {
	if s.https || r.TLS != nil {
		return true
	}
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	trusted := slices.ContainsFunc(s.proxies, func(p netip.Prefix) bool { return p.Contains(peer.Addr().Unmap()) })
	outermost, _, _ := strings.Cut(r.Header.Get("X-Forwarded-Proto"), ",")
	return trusted && strings.EqualFold(strings.TrimSpace(outermost), "https")
}

func (s site) checkOrigin(r *http.Request) *middleware.Refusal {
	if err := s.origins.Check(r); err != nil {
		return &middleware.Refusal{Status: http.StatusForbidden, Detail: "Cross-origin request refused", Reason: audit.CrossOrigin, Err: err}
	}
	return nil
}

// checkOriginOfAnyMethod is for a GET that changes state, as Airflow's logout does.
func (s site) checkOriginOfAnyMethod(r *http.Request) *middleware.Refusal {
	asPost := r.Clone(r.Context())
	asPost.Method = http.MethodPost
	// A GET has no Origin, and over plain HTTP no Sec-Fetch-Site either.
	if from, err := url.Parse(r.Referer()); err == nil && from.Host != "" && r.Header.Get("Origin") == "" {
		asPost.Header.Set("Origin", from.Scheme+"://"+from.Host)
	}
	return s.checkOrigin(asPost)
}

// redirectTarget returns next if it is within the site, and else the site's
// root. Either way it is a clean path, which no browser reads as another host.
func (s site) redirectTarget(r *http.Request, next string) string {
	u, err := url.Parse(next)
	if err != nil || u.Host != "" && u.Host != r.Host && u.Host != s.host {
		return s.path
	}
	clean := path.Clean(u.Path)
	if clean != "/" && strings.HasSuffix(u.Path, "/") {
		clean += "/"
	}
	target := url.URL{Path: clean, RawPath: u.RawPath, RawQuery: u.RawQuery, Fragment: u.Fragment}
	if !strings.HasPrefix(target.EscapedPath(), s.path) {
		return s.path
	}
	return target.String()
}
