// Package review opens the page that gateway -review -html writes in Chromium. Its tests need the tag browser.
package review
