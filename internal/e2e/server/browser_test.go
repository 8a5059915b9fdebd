//go:build browser

package server

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

func TestABrowserLogsInIsRefreshedAndLogsOut(t *testing.T) {
	_, site := rig.StartServer(t, command(t, rig.Build(t, "examples/server"), nil))
	foreign := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write([]byte(`<a id="trap" href="` + site + `/api/v2/auth/logout">Click</a>`))
	}))
	t.Cleanup(foreign.Close)

	browser := rig.Browser(t)
	do := func(steps ...chromedp.Action[chromedp.Void]) {
		t.Helper()
		require.NoError(t, chromedp.Do(browser, steps...))
	}
	read := func(action chromedp.Action[string]) string {
		t.Helper()
		text, err := chromedp.Run(browser, action)
		require.NoError(t, err)
		return text
	}
	cookie := func() (value string) {
		for _, c := range testkit.Must(chromedp.Call(browser, network.GetCookies, network.GetCookiesParams{URLs: []string{site}})).Cookies {
			value += c.Value
		}
		return value
	}
	const name = "<img src=x onerror=alert(1)>"
	logIn := func(password string) chromedp.Action[chromedp.Void] {
		return chromedp.Steps(chromedp.SendKeys("#username", name), chromedp.SendKeys("#password", password), chromedp.Click("#login"))
	}

	do(chromedp.Navigate(site), logIn("wrong"))
	assert.Equal(t, "Invalid credentials", read(chromedp.Text("p[role=alert]")))
	do(logIn(password))
	assert.Equal(t, name, read(chromedp.Text("#user")), "what was typed stays text")
	assert.Empty(t, read(chromedp.Evaluate[string]("document.cookie")))
	first := cookie()
	require.Equal(t, http.StatusOK, status(site, first))

	// The login as it would be 23 hours on.
	_, aged := testkit.Peek(first)
	began := time.Now().Add(-23 * time.Hour).Unix()
	aged["iat"], aged["nbf"], aged["exp"] = began, began, began+24*3600
	old := testkit.Sign(testkit.Key("HS512"), aged)
	testkit.Must(chromedp.Call(browser, network.SetCookie, network.SetCookieParams{Name: "_token", Value: old, URL: site}))
	require.Equal(t, old, cookie())
	do(chromedp.Reload(), chromedp.WaitVisible("#user"))
	second := cookie()
	assert.NotEqual(t, old, second)

	do(chromedp.Navigate(strings.Replace(foreign.URL, "127.0.0.1", "localhost", 1)), chromedp.Click("#trap"))
	assert.Contains(t, read(chromedp.Text("body > pre")), "Cross-origin request refused")

	do(chromedp.Navigate(site), chromedp.Click("#logout"), chromedp.WaitVisible("#login"))
	assert.Empty(t, cookie())
	assert.Equal(t, http.StatusForbidden, status(site, first))
	assert.Equal(t, http.StatusForbidden, status(site, second))
}
