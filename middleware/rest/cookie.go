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

var errCookieTooLarge = errors.New("rest: the token is too large for a cookie")

func cookieTokens(r *http.Request) []string {
	var tokens []string
	for _, cookie := range r.CookiesNamed(cookieName) {
		if cookie.Value != "" && len(tokens) < maxCookies {
			tokens = append(tokens, cookie.Value)
		}
	}
	return tokens
}

func (s site) setCookie(w http.ResponseWriter, r *http.Request, token string) error {
	cookie := s.cookie(r, token, s.path)
	if size := len(cookie.String()); size > maxCookieSize {
		return fmt.Errorf("%w: %d bytes, and browsers keep %d; give the user fewer claims", errCookieTooLarge, size, maxCookieSize)
	}
	writeCookies(w, cookie)
	return nil
}

// clearCookie also clears the one at the root, where older Airflow releases put it.
func (s site) clearCookie(w http.ResponseWriter, r *http.Request) {
	cookies := []*http.Cookie{s.cookie(r, "", s.path)}
	if s.path != "/" {
		cookies = append(cookies, s.cookie(r, "", "/"))
	}
	writeCookies(w, cookies...)
}

func (s site) cookie(r *http.Request, token, path string) *http.Cookie {
	cookie := &http.Cookie{ //nolint:gosec // A browser would drop a Secure cookie over plain HTTP.
		Name: cookieName, Value: token, Path: path, HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: s.isHTTPS(r),
	}
	if token == "" {
		cookie.MaxAge = -1
	}
	return cookie
}

// writeCookies replaces whatever the response said of the cookie before, so that
// a login or logout behind RequireUser has the last word.
func writeCookies(w http.ResponseWriter, cookies ...*http.Cookie) {
	h := w.Header()
	h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], func(line string) bool { return strings.HasPrefix(line, cookieName+"=") })
	for _, cookie := range cookies {
		http.SetCookie(w, cookie)
	}
	response.NoStore(h)
}
