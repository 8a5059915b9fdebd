package main

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/execauth/execauth/middleware/rest"
)

const (
	freeGuesses   = 10
	guessInterval = time.Second
	maxLoginWait  = 5 * time.Second
	maxClients    = 10_000 // The client that has been quiet for longest is forgotten first.
)

var errTooManyLogins = errors.New("too many wrong passwords from this address; try again in a few seconds")

// A loginLimiter is a rest.Manager that slows down the guessing of passwords. After ten
// wrong passwords, a client's attempts take turns, one a second. An attempt that would wait
// over 5 s fails. Package rest answers that with 503, which [explained] turns into 429.
//
// The limiter remembers the latest 10,000 addresses. It never counts by the login name,
// or any stranger could lock a user out.
type loginLimiter struct {
	next    rest.Manager
	clients *lru.Cache[netip.Prefix, *rate.Limiter]
	mu      *sync.Mutex
}

func limitLogins(next rest.Manager) loginLimiter {
	clients, _ := lru.New[netip.Prefix, *rate.Limiter](maxClients) // It fails only if the size is not positive.
	return loginLimiter{next, clients, new(sync.Mutex)}
}

func (l loginLimiter) Authenticate(ctx context.Context, name, password string) (rest.User, error) {
	// Wait before the check, or a quick "yes" would tell a guesser that a slow answer is "no".
	now := time.Now()
	turn, ok := l.takeTurn(ctx, now)
	if !ok {
		return rest.User{}, errTooManyLogins
	}
	time.Sleep(turn.DelayFrom(now))

	user, err := l.next.Authenticate(ctx, name, password)
	if !errors.Is(err, rest.ErrInvalidCredentials) {
		turn.CancelAt(now) // Only wrong passwords count.
	}
	return user, err
}

// takeTurn has a lock because only the last turn can be given back whole. Without it, a flood would leave a debt.
func (l loginLimiter) takeTurn(ctx context.Context, now time.Time) (turn *rate.Reservation, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	turn = l.limiterOf(ctx).ReserveN(now, 1)
	if ok = turn.DelayFrom(now) <= maxLoginWait; !ok {
		turn.CancelAt(now)
	}
	return turn, ok
}

func (l loginLimiter) limiterOf(ctx context.Context) *rate.Limiter {
	client, _ := ctx.Value(clientKey{}).(netip.Prefix) // Requests of unknown origin share one limit.
	if known, ok := l.clients.Get(client); ok {
		return known
	}
	fresh := rate.NewLimiter(rate.Every(guessInterval), freeGuesses)
	l.clients.Add(client, fresh)
	return fresh
}

type clientKey struct{}

// withClient tells a loginLimiter behind next whom each request is from.
func withClient(proxies []netip.Prefix, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		addr := clientAddr(r, proxies)
		client, _ := addr.Prefix(min(64, addr.BitLen())) // One IPv6 host may use a whole /64.
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), clientKey{}, client)))
	})
}

// clientAddr returns the nearest sender that is not a trusted proxy. That sender wrote whatever stands before it in X-Forwarded-For.
func clientAddr(r *http.Request, proxies []netip.Prefix) netip.Addr {
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	var client netip.Addr
	for _, hop := range slices.Backward(append(hops, r.RemoteAddr)) {
		addr := parseHop(strings.TrimSpace(hop))
		if !addr.IsValid() {
			break
		}
		client = addr.Unmap().WithZone("")
		if !slices.ContainsFunc(proxies, func(p netip.Prefix) bool { return p.Contains(client) }) {
			break
		}
	}
	return client
}

// parseHop reads an address with or without a port. It returns the zero Addr for anything else.
func parseHop(text string) netip.Addr {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr()
	}
	addr, _ := netip.ParseAddr(strings.Trim(text, "[]"))
	return addr
}
