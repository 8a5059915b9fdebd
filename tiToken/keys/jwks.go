package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// staleAfter is how many polls may fail before Health does.
	staleAfter = 3

	filePollInterval, fileRetryInterval = 5 * time.Second, time.Second
	urlPollInterval, urlRetryInterval   = time.Minute, 5 * time.Second
)

// JWKSConfig says where a [JWKS] finds its keys. Only Location is required.
type JWKSConfig struct {
	// Location is a file path, or an http:// or https:// URL.
	Location string

	// Client fetches a URL. The default is http.DefaultClient. With any client, a
	// fetch ends after 10 s, and never goes from HTTPS to HTTP. A redirect sends no
	// Referer, because the URL may hold a secret.
	Client *http.Client

	// PollInterval is the time between fetches, and so bounds how long a removed
	// key goes on working. The default is 1 minute for a URL and 5 s for a file.
	PollInterval time.Duration

	// RetryInterval is the wait after a failed fetch, and the least time between
	// fetches that tokens can cause. The default is 5 s for a URL and 1 s for a file.
	RetryInterval time.Duration

	// Algorithms, if set, are the only algorithms accepted. By default a key accepts
	// the algorithm in its "alg" member, or else the default algorithms for its type.
	Algorithms []string

	// Logger is told of failed fetches and skipped keys. The default is slog.Default().
	Logger *slog.Logger
}

// A JWKS is a [Set] that follows a JSON Web Key Set, a document that lists public
// keys, in a file or at a URL.
//
// A token with a known key id (kid) never waits for the network. An unknown kid
// causes one fetch, which concurrent requests share, and at most one such fetch
// starts in each RetryInterval.
//
// A failed fetch keeps the last good keys, and so does a document with no "keys" list.
// Until a fetch has succeeded, tokens get [ErrUnavailable]. A well-formed document
// replaces the keys, even if its list is empty.
//
// A key is skipped and logged if any of these holds:
//
//   - The key is weak, private, broken or on an unsupported curve.
//   - Its "use" is "enc" or "x509-svid".
//   - Its "key_ops" lists neither "verify" nor "sign".
//
// Certificates in "x5c" are ignored. Numbers may be in padded or standard base64. The
// document may have a byte-order mark, UTF-16, Windows line endings or blank lines.
//
// Publish a key a PollInterval before it signs, because any stranger can use up
// the fetch for an unknown kid. Give each key a kid of its own, because a known
// kid causes no fetch.
type JWKS struct {
	cfg      JWKSConfig
	source   source
	follower follower
	state    atomic.Pointer[jwksState]
}

// NewJWKS follows cfg.Location until [JWKS.Close]. It does not wait for the first
// fetch, so a server can start while its key source is down. [JWKS.Health] waits
// for the first fetch.
func NewJWKS(cfg JWKSConfig) (*JWKS, error) {
	src, err := newSource(cfg.Location, cfg.Client)
	if err != nil {
		return nil, err
	}
	if cfg.PollInterval < 0 || cfg.RetryInterval < 0 {
		return nil, errors.New("keys: a JWKS interval is negative")
	}
	poll, retry := filePollInterval, fileRetryInterval
	if src.remote {
		poll, retry = urlPollInterval, urlRetryInterval
	}
	cfg.Location = "" // It may hold a password; the source keeps it out of sight.
	cfg.PollInterval = cmp.Or(cfg.PollInterval, poll)
	cfg.RetryInterval = cmp.Or(cfg.RetryInterval, retry)
	cfg.Algorithms = slices.Clone(cfg.Algorithms)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default()).With("jwks", src.name)

	j := &JWKS{cfg: cfg, source: src}
	j.state.Store(&jwksState{failure: errors.New("not loaded yet")})
	j.follower.start(cfg.PollInterval, cfg.RetryInterval, j.load)
	return j, nil
}

// Find implements [Set]. While fetches fail, an unknown id gives [ErrUnavailable],
// since it may name a new key. An id that the document has dropped gives [ErrUnknownKey].
func (j *JWKS) Find(ctx context.Context, id, algorithm string) ([]*Key, error) {
	if found := j.trusted().match(id, algorithm); found != nil {
		return found, nil
	}
	if err := j.follower.seek(ctx, j.trusted, id, algorithm); err != nil {
		return nil, j.unavailable(err)
	}

	s := j.state.Load()
	found, err := s.trusted.find(id, algorithm)
	if err != nil && s.failure != nil && s.trusted.couldGain(id, algorithm) && !slices.Contains(s.removed, id) {
		return nil, j.unavailable(s.failure)
	}
	return found, err
}

// Health returns an error that wraps [ErrUnavailable] if the set has no usable key,
// or if no fetch has succeeded for three poll intervals. Health waits for the first
// fetch, and never causes a fetch.
func (j *JWKS) Health(ctx context.Context) error {
	if err := await(ctx, j.follower.first); err != nil {
		return j.unavailable(err)
	}
	switch s := j.state.Load(); {
	case len(s.trusted.keys) == 0:
		return j.unavailable(cmp.Or(s.failure, errors.New("no usable key")))
	case time.Since(s.loaded) > staleAfter*j.cfg.PollInterval:
		return j.unavailable(fmt.Errorf("last loaded %s ago: %w",
			time.Since(s.loaded).Round(time.Second), cmp.Or(s.failure, errors.New("no answer since"))))
	}
	return nil
}

// Keys returns the public keys that are trusted at this moment.
func (j *JWKS) Keys() []*Key { return slices.Clone(j.trusted().keys) }

// LoadedAt returns when a fetch last gave a well-formed document, or the zero time if none has.
func (j *JWKS) LoadedAt() time.Time { return j.state.Load().loaded }

// Close stops following the document, and waits for a fetch under way to end.
// The keys that are trusted at that moment stay trusted.
func (j *JWKS) Close() { j.follower.close() }

// String names the file or URL, without any password or query.
func (j *JWKS) String() string { return "JWKS " + j.source.name }

func (j *JWKS) trusted() *index { return &j.state.Load().trusted }

func (j *JWKS) unavailable(cause error) error {
	return fmt.Errorf("%w: %s: %w", ErrUnavailable, j, cause)
}
