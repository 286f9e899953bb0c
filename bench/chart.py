"""The throughput results as a bar chart in SVG."""

from bench.throughput import NAMES


def draw(rates: dict[tuple[str, str], float]) -> str:
    shown = {name: rate for (name, tokens), rate in rates.items() if tokens in ("", "RS256")}
    scale, parts = 420 / max(shown.values()), []
    for row, (name, rate) in enumerate(sorted(shown.items(), key=lambda item: -item[1])):
        top, ours = 44 + 26 * row, name in NAMES.values()
        parts.append(
            f'<text x="200" y="{top + 14}" text-anchor="end">{name}{" + authz" * ours}</text>'
            f'<rect x="210" y="{top}" width="{rate * scale:.0f}" height="18" '
            f'fill="{"#1c4ed8" if ours else "#aab2bd"}"/>'
            f'<text x="{216 + rate * scale:.0f}" y="{top + 14}">{rate:,.0f}</text>\n'
        )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{56 + 26 * len(shown)}" '
        'font-family="sans-serif" font-size="13" fill="#1c2430">\n'
        '<rect width="100%" height="100%" fill="#fff"/>\n'
        '<text x="16" y="24" font-weight="bold">Requests/s, 1,000 live RS256 tokens</text>\n'
        f"{''.join(parts)}</svg>\n"
    )
