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
		return nil, withoutURL(err)
	}
	req.Header.Set("Accept", "application/jwk-set+json, application/json")
	req.Close = true // Fetches are rare, and an idle connection would outlive JWKS.Close.
	resp, err := client.Do(req)
	if err != nil {
		return nil, withoutURL(err)
	}
	defer resp.Body.Close()

	if req.URL.Scheme == "https" {
		for hop := resp; hop != nil && hop.Request != nil; hop = hop.Request.Response {
			if hop.Request.URL.Scheme != "https" {
				return nil, errors.New("redirected from HTTPS to plain HTTP")
			}
		}
	}
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", resp.StatusCode)
	}
	return textfile.ReadAll(resp.Body, maxJWKSSize)
}

func withoutURL(err error) error {
	if wrapped := new(url.Error); errors.As(err, &wrapped) {
		return wrapped.Err
	}
	return err
}
