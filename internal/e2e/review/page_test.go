//go:build browser

package review

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
)

// A page is a review that is open in the browser.
type page struct {
	t       *testing.T
	browser context.Context
}

func (p page) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.browser, 30*time.Second) // A step that hangs leaves time for the other cases.
	defer cancel()
	require.NoError(p.t, chromedp.Do(ctx, steps...))
}

func evaluate[T any](p page, script string) T {
	p.t.Helper()
	result, err := chromedp.Run(p.browser, chromedp.Evaluate[T](script))
	require.NoError(p.t, err, script)
	return result
}

// texts returns the text of each element that selector finds, with single spaces.
func (p page) texts(selector string) []string {
	p.t.Helper()
	return evaluate[[]string](p, fmt.Sprintf(`[...document.querySelectorAll(%q)].map(e => e.innerText.replace(/\s+/g, " ").trim())`, selector))
}

// marks returns each mark in the matrix with the headings of its row and column.
func (p page) marks() []string {
	p.t.Helper()
	return evaluate[[]string](p, `[...document.querySelectorAll("#matrix td i")].map(mark => {
		const cell = mark.parentElement, heading = cell.closest("table").rows[1].cells[cell.cellIndex];
		return [cell.parentElement.querySelector("button").textContent, heading.textContent, mark.textContent, mark.ariaLabel].join(" ");
	})`)
}

func TestThePage(t *testing.T) {
	gateway := rig.Build(t, "examples/gateway")
	browser := rig.Browser(t)
	open := func(t *testing.T, log, policy string) page {
		file := filepath.Join(t.TempDir(), "review.html")
		rig.Run(t, rig.Command(t, gateway, "-review", log, "-policy", policy, "-html", file))
		p := page{t, browser}
		p.do(chromedp.Navigate("file://" + file))
		return p
	}
	evaluate[int](page{t, browser}, "1") // This starts the browser, for all the cases.

	t.Run("shows the sample, and filters it", func(t *testing.T) {
		sample := filepath.Join(rig.Root(t), "examples/gateway/testdata/review")
		p := open(t, filepath.Join(sample, "gateway.log"), filepath.Join(sample, "policy.yaml"))
		assert.Equal(t, []string{"4", "4", "22"}, p.texts("#summary b")[:3])
		assert.Len(t, p.marks(), 30)
		assert.Equal(t, []string{"pg_customers 2026-12-14", "pg_orders 2026-12-14"}, p.texts("#prefixes li"))
		assert.Equal(t, []string{"churn_model"}, p.texts("#onReport td.who"))
		assert.NotEqual(t, "0px", evaluate[string](p, `getComputedStyle(document.querySelector("section")).borderRadius`), "the style passes the CSP")

		p.do(chromedp.SendKeys(chromedp.CSS("#filter"), "HR_db"))
		assert.Equal(t, []string{"dashboards hr_db ✕ missing", "payroll hr_db ✓ used"}, p.marks())
		assert.Equal(t, []string{"dashboards connections:read hr_db 2026-12-01 refused"}, p.texts("#missing tbody tr"))

		p.do(chromedp.Click(chromedp.CSS(`#missing button[title="dashboards"]`)), chromedp.Click(chromedp.CSS("#show-used")), chromedp.Click(chromedp.CSS("#show-missing")))
		assert.Equal(t, []string{"dashboards orders_etl ○ unused"}, p.marks())
	})

	t.Run("names the triggers that reach more, the reservations, and the Dags that never failed", func(t *testing.T) {
		p := open(t, rig.WriteFile(t, "gateway.log", []byte(`time=2026-12-01T09:00:00Z level=INFO msg="dag use" dag=etl outcome=started`)),
			rig.WriteFile(t, "p.yaml", []byte(`{reserve: {connections: [pg]}, dags: {etl: {grants: {"connections:read": [pg], "triggers:defer": [team.Trigger]}}}}`)))
		assert.Regexp(t, `^etl team.Trigger .*p.yaml:1 is code that execauth does not know$`, p.texts("#beyond tbody tr")[0])
		assert.Regexp(t, `^connections pg .*p.yaml:1 etl$`, p.texts("#reserved tbody tr")[0])
		assert.Equal(t, []string{"etl"}, p.texts("#neverFailed td"))
		assert.Contains(t, p.texts("#open")[0], "may reach more")
	})

	t.Run("keeps names as text, and runs and fetches nothing else", func(t *testing.T) {
		names := []string{`</script><script>window.ran=1</script>`, `<!--<script>`, `<img/src=x/onerror=window.ran=1>`, "__proto__", "{{.CSP}}", "a\u202eb\n\"c"}
		var log strings.Builder
		logger := slog.New(slog.NewJSONHandler(&log, nil))
		for _, name := range names {
			logger.Info("dag use", "dag", name, "grant", "variables:read", "resource", name, "outcome", "would_refuse")
			logger.Info("dag use", "dag", name, "grant", "assets:read", "resource", name, "outcome", "allowed")
			logger.Info("dag use", "dag", name, "outcome", "dropped")
		}
		p := open(t, rig.WriteFile(t, "gateway.log", []byte(log.String())), rig.WriteFile(t, "<b>.yaml", []byte(`shared: {"assets:read": ["*"]}`)))

		names[len(names)-1] = strconv.Quote(names[len(names)-1])
		for _, selector := range []string{"#missing td.resource", "#used td.who", "#matrix tbody th"} {
			assert.ElementsMatch(t, names, p.texts(selector), selector)
		}
		assert.Contains(t, p.texts("#caveats")[0], names[0])
		assert.Contains(t, p.texts("h1")[0], "<b>.yaml")
		assert.Equal(t, "6+", p.texts("#summary b")[0])
		assert.Equal(t, []int{2, 0, 0}, evaluate[[]int](p, `[document.scripts.length, window.ran ?? 0, performance.getEntriesByType("resource").length]`))

		evaluate[bool](p, `addEventListener("securitypolicyviolation", e => document.body.append(Object.assign(document.createElement("output"), {id: e.effectiveDirective, textContent: "x"})));
			try { document.body.innerHTML = "<p>" } catch {}
			new Image().src = "data:,"; true`)
		p.do(chromedp.WaitVisible(chromedp.CSS("output#img-src")), chromedp.WaitVisible(chromedp.CSS("output#require-trusted-types-for")))
	})

	t.Run("draws one page of 2,000 Dags at a time", func(t *testing.T) {
		var log, policy strings.Builder
		logger := slog.New(slog.NewTextHandler(&log, nil))
		policy.WriteString("dags:\n")
		for dag := range 2000 {
			fmt.Fprintf(&policy, "  dag_%04d: {grants: {\"variables:read\": [\"v_%04d_1*\", idle]}}\n", dag, dag)
			for i := range 20 {
				logger.Info("dag use", "dag", fmt.Sprintf("dag_%04d", dag), "grant", "variables:read", "resource", fmt.Sprintf("v_%04d_%d", dag, i), "outcome", "would_refuse")
			}
		}
		p := open(t, rig.WriteFile(t, "gateway.log", []byte(log.String())), rig.WriteFile(t, "policy.yaml", []byte(policy.String())))
		t.Log("loaded in", time.Duration(evaluate[float64](p, `performance.getEntriesByType("navigation")[0].domComplete`))*time.Millisecond)
		assert.Less(t, evaluate[int](p, `document.querySelectorAll("*").length`), 20_000)
		assert.Contains(t, p.texts("#matrix .pager")[0], "Dags 1 to 25 of 2000")
		assert.Contains(t, p.texts("#matrix p")[0], "351 more resources do not fit")

		p.do(chromedp.Click(chromedp.CSS("#matrix .next")))
		assert.Equal(t, "dag_0025", p.texts("#matrix tbody th")[0])
		p.do(chromedp.SendKeys(chromedp.CSS("#filter"), "dag_1999"))
		assert.Len(t, p.marks(), 21)
		p.do(chromedp.Click(chromedp.CSS("#prefixes summary")), chromedp.WaitVisible(chromedp.CSS("#prefixes li")))
		assert.Len(t, p.texts("#prefixes li"), 11)
	})
}
