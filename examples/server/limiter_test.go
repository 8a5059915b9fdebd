package main

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken/config"
)

const guesser, elsewhere, trustedProxy = "192.0.2.1:1", "192.0.2.2:1", "10.0.0.1:1"

// A loginForm sends ada's name and a password to a path, from a peer, which may be forwarding for others.
type loginForm func(path, password, peer string, forwardedFor ...string) (status int)

// withLogins runs test on a fake clock.
func withLogins(t *testing.T, test func(*testing.T, loginForm)) {
	synctest.Test(t, func(t *testing.T) {
		env := []string{secretVariable, "AIRFLOW_HOME=" + t.TempDir()}
		settings := must(config.Load(t.Context(), config.Options{Environ: env, Logger: slog.New(slog.DiscardHandler)}))
		d := &data{Users: users{"ada": {Password: password, Role: "ADMIN"}}}
		site, stop, err := newUsers(settings, d, nil, options{proxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}, nil, "")
		require.NoError(t, err)
		defer stop()
		test(t, func(path, password, peer string, forwardedFor ...string) int {
			r := httptest.NewRequest(http.MethodPost, path, strings.NewReader(fmt.Sprintf(`{"username": "ada", "password": %q}`, password)))
			r.RemoteAddr, r.Header["X-Forwarded-For"] = peer, forwardedFor
			w := httptest.NewRecorder()
			site.ServeHTTP(w, r)
			return w.Code
		})
	})
}

func timeOf(do func()) time.Duration {
	start := time.Now()
	do()
	return time.Since(start)
}

func TestGuessesAreSlowedOnEveryRouteAndTheUserStillGetsIn(t *testing.T) {
	withLogins(t, func(t *testing.T, send loginForm) {
		assert.Equal(t, 490*time.Second, timeOf(func() {
			for i := range 500 {
				require.Equal(t, http.StatusUnauthorized, send([]string{"/", "/auth/token", "/auth/token/cli"}[i%3], "wrong", guesser))
			}
		}))
		for peer, wait := range map[string]time.Duration{elsewhere: 0, guesser: time.Second} {
			assert.Equal(t, wait, timeOf(func() { assert.Equal(t, http.StatusCreated, send("/auth/token", password, peer)) }), peer)
		}
	})
}

func TestGuessingInParallelGainsNothing(t *testing.T) {
	withLogins(t, func(t *testing.T, send loginForm) {
		var guesses sync.WaitGroup
		var turnedAway atomic.Int32
		for range 500 {
			guesses.Go(func() {
				if send("/auth/token", "wrong", guesser) == http.StatusTooManyRequests {
					turnedAway.Add(1)
				}
			})
		}
		synctest.Wait()
		assert.Equal(t, http.StatusTooManyRequests, send("/auth/token", password, guesser), "the answer tells nothing of the password")
		assert.Equal(t, http.StatusCreated, send("/auth/token", password, elsewhere))
		guesses.Wait()
		assert.EqualValues(t, 500-15, turnedAway.Load())
		assert.Equal(t, http.StatusCreated, send("/auth/token", password, guesser), "the refused attempts left no debt")
	})
}

func TestRightPasswordsAreNotCountedAndDoNotResetTheCount(t *testing.T) {
	withLogins(t, func(t *testing.T, send loginForm) {
		assert.Equal(t, 20*time.Second, timeOf(func() {
			for range 30 {
				require.Equal(t, http.StatusCreated, send("/auth/token", password, guesser))
				require.Equal(t, http.StatusUnauthorized, send("/auth/token", "wrong", guesser))
			}
		}))
	})
}

func TestWhoCountsAsOneClient(t *testing.T) {
	for name, tc := range map[string]struct {
		first, second []string // the peer, and then its X-Forwarded-For headers
		same          bool
	}{
		"another port":                {[]string{guesser}, []string{"192.0.2.1:2"}, true},
		"IPv4 within IPv6":            {[]string{guesser}, []string{"[::ffff:192.0.2.1]:1"}, true},
		"one IPv6 network":            {[]string{"[2001:db8::1]:1"}, []string{"[2001:db8::2]:1"}, true},
		"two IPv6 networks":           {[]string{"[2001:db8::1]:1"}, []string{"[2001:db8:0:1::1]:1"}, false},
		"a stranger's header":         {[]string{guesser}, []string{guesser, "198.51.100.7"}, true},
		"two clients of a proxy":      {[]string{trustedProxy, "192.0.2.1"}, []string{trustedProxy, "192.0.2.2:50123"}, false},
		"a lie before the proxy's":    {[]string{guesser}, []string{trustedProxy, "198.51.100.7, 192.0.2.1", "10.0.0.2"}, true},
		"a proxy that names no valid": {[]string{trustedProxy}, []string{trustedProxy, "192.0.2.1, unknown"}, true},
	} {
		t.Run(name, func(t *testing.T) {
			withLogins(t, func(t *testing.T, send loginForm) {
				for range freeGuesses {
					send("/auth/token", "wrong", tc.first[0], tc.first[1:]...)
				}
				assert.Equal(t, tc.same, timeOf(func() { send("/auth/token", "wrong", tc.second[0], tc.second[1:]...) }) > 0)
			})
		})
	}
}

func TestTheLimiterRemembersABoundedNumberOfClients(t *testing.T) {
	limiter := limitLogins(users{})
	for addr, i := netip.MustParseAddr("198.18.0.0"), 0; i < 2*maxClients; addr, i = addr.Next(), i+1 {
		_, err := limiter.Authenticate(context.WithValue(t.Context(), clientKey{}, netip.PrefixFrom(addr, 32)), "ada", "wrong")
		require.ErrorIs(t, err, rest.ErrInvalidCredentials)
	}
	assert.Equal(t, maxClients, limiter.clients.Len())
}
