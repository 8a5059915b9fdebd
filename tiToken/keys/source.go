package keys

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/execauth/execauth/internal/textfile"
)

const maxRedirects = 10 // as in net/http

// A source is where a JWKS document comes from.
type source struct {
	name   string // safe to log
	remote bool
	read   func(context.Context) ([]byte, error)
}

func newSource(location string, client *http.Client) (source, error) {
	if location == "" {
		return source{}, errors.New("keys: a JWKS needs a file path or a URL")
	}
	first, _, _ := strings.Cut(strings.ReplaceAll(location, `\`, "/"), "/")
	isURL := strings.Contains(location, "://") || strings.Contains(first, ":") && strings.Contains(first, "@")
	if !isURL {
		read := func(context.Context) ([]byte, error) { return textfile.Read(location, maxJWKSSize) }
		return source{name: location, read: read}, nil
	}

	// The URL may hold a password, so errors do not repeat it.
	u, err := url.Parse(location)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return source{}, errors.New("keys: a JWKS location must be a plain file path, or a valid http:// or https:// URL")
	}
	if client == nil {
		client = http.DefaultClient
	}
	return source{
		name:   u.Scheme + "://" + u.Host + u.EscapedPath(),
		remote: true,
		read:   func(ctx context.Context) ([]byte, error) { return download(ctx, client, location) },
	}, nil
}

func download(ctx context.Context, client *http.Client, location string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, location, nil)
	if err != nil {
		return nil, withoutURL(err, "")
	}
	req.Header.Set("Accept", "application/jwk-set+json, application/json")
	req.Close = true // Fetches are rare, and an idle connection would outlive JWKS.Close.
	guarded := *client
	guarded.CheckRedirect = guardRedirects(client.CheckRedirect)
	resp, err := guarded.Do(req)
	if err != nil {
		return nil, withoutURL(err, req.URL.RawQuery)
	}
	defer resp.Body.Close()

	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", resp.StatusCode)
	}
	return textfile.ReadAll(resp.Body, maxJWKSSize)
}

// guardRedirects returns a redirect policy that ends in own, if that is not nil.
func guardRedirects(own func(*http.Request, []*http.Request) error) func(*http.Request, []*http.Request) error {
	return func(next *http.Request, earlier []*http.Request) error {
		next.Header.Del("Referer") // net/http puts the former URL in it, query included.
		switch {
		case earlier[0].URL.Scheme == "https" && next.URL.Scheme != "https":
			return errors.New("redirected from HTTPS to plain HTTP")
		case own != nil:
			return own(next, earlier)
		case len(earlier) >= maxRedirects:
			return fmt.Errorf("stopped after %d redirects", maxRedirects)
		}
		return nil
	}
}

// withoutURL strips err of the URL, and of the query where a cause repeats it.
func withoutURL(err error, query string) error {
	if wrapped := new(url.Error); errors.As(err, &wrapped) {
		err = wrapped.Err
	}
	if query != "" && strings.Contains(err.Error(), "?"+query) {
		return errors.New(strings.ReplaceAll(err.Error(), "?"+query, ""))
	}
	return err
}
