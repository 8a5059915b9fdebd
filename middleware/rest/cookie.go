package rest

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/execauth/execauth/internal/response"
)

const (
	cookieName    = "_token"
	maxCookieSize = 4096 // RFC 6265, section 6.1; browsers drop a larger one in silence
	maxCookies    = 8    // bounds the signatures that one request makes us check
)

var errCookieTooLarge = errors.New("the token is too large for a cookie")

func cookieTokens(r *http.Request) []string {
	var tokens []string
	for _, cookie := range r.CookiesNamed(cookieName) {
		if cookie.Value != "" && len(tokens) < maxCookies {
			tokens = append(tokens, cookie.Value)
		}
	}
	return tokens
}

// tokenCookies returns the cookie that holds token. If the browser has a token
// already, a second cookie clears the token at the root: see [site.stale].
func (s site) tokenCookies(r *http.Request, token string) ([]*http.Cookie, error) {
	cookies := []*http.Cookie{s.cookie(r, cookieName, token)}
	if size := len(cookies[0].String()); size > maxCookieSize {
		return nil, fmt.Errorf("%w: %d bytes, and browsers keep %d; give the user fewer claims", errCookieTooLarge, size, maxCookieSize)
	}
	if len(cookieTokens(r)) > 0 {
		cookies = append(cookies, s.stale(r)...)
	}
	return cookies, nil
}

// clearCookie clears the token, and those of the other named cookies that the browser sent.
func (s site) clearCookie(w http.ResponseWriter, r *http.Request, others ...string) {
	cookies := append([]*http.Cookie{s.cookie(r, cookieName, "")}, s.stale(r)...)
	for _, name := range others {
		if len(r.CookiesNamed(name)) > 0 {
			cookies = append(cookies, s.cookie(r, name, ""))
		}
	}
	writeCookies(w, cookies...)
}

// stale clears a token at the root, where older Airflow releases put it. Airflow
// prefers that token, which would hide the token at the site's path.
func (s site) stale(r *http.Request) []*http.Cookie {
	if s.path == "/" {
		return nil
	}
	root := s
	root.path = "/"
	return []*http.Cookie{root.cookie(r, cookieName, "")}
}

func (s site) cookie(r *http.Request, name, value string) *http.Cookie {
	cookie := &http.Cookie{ //nolint:gosec // A browser would drop a Secure cookie over plain HTTP.
		Name: name, Value: value, Path: s.path, HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: s.isHTTPS(r),
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	return cookie
}

// writeCookies replaces whatever the response said of the token before.
func writeCookies(w http.ResponseWriter, cookies ...*http.Cookie) {
	h := w.Header()
	h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], isTokenCookie)
	for _, cookie := range cookies {
		http.SetCookie(w, cookie)
	}
	response.NoStore(h)
}

func isTokenCookie(line string) bool { return strings.HasPrefix(line, cookieName+"=") }
