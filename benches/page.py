"""A shop's listing in HTML: repeated markup around varied text, numbers and ids, as real pages have."""

import random

SYLLABLES = [a + b + c for a in "bcdfghlmnprstvw" for b in "aeiou" for c in ("", "", "n", "r", "s", "t", "l")]

CARD = """\
<li class="product-card product-card--{kind}" data-id="{number}" data-track="{token:08x}">
  <a class="product-card__link" href="/shop/products/{slug}-{number}">
    <img class="product-card__image" src="/media/{picture:012x}/320.webp" alt="{name}" loading="lazy">
    <h3 class="product-card__title">{name}</h3>
  </a>
  <p class="product-card__text">{text}.</p>
  <span class="price">&euro;{price:.2f}</span> <span class="rating" aria-label="{stars} of 5">{reviews} reviews</span>
  <button class="button button--primary" type="submit" name="add" value="{number}">Add to basket</button>
</li>
"""


def html(size: int) -> bytes:
    chance = random.Random(1)
    vocabulary = ["".join(chance.choices(SYLLABLES, k=chance.randint(1, 3))) for _ in range(2000)]
    # Word frequencies in natural text fall with their rank.
    weights = [1 / rank for rank in range(1, len(vocabulary) + 1)]
    page = '<!doctype html>\n<html lang="en">\n<title>Products</title>\n<ul class="products">\n'
    while len(page) < size:
        name = chance.choices(vocabulary, weights, k=3)
        page += CARD.format(
            kind=chance.choice(["new", "sale", "plain"]),
            number=chance.randrange(10**5),
            token=chance.getrandbits(32),
            picture=chance.getrandbits(48),
            slug="-".join(name),
            name=" ".join(name).title(),
            text=" ".join(chance.choices(vocabulary, weights, k=chance.randint(15, 45))).capitalize(),
            price=chance.uniform(5, 300),
            stars=chance.randint(1, 5),
            reviews=chance.randrange(900),
        )
    return page.encode()[:size]
