"""Short stories from a random grammar. A story keeps its cast, so predicting it takes attention as well as recall."""

import random
import re

GIRLS = "Ada Bella Clara Daisy Emma Flora Greta Hana Ivy June Lena Mia Nora Olive Rosa Tess".split()
BOYS = "Arlo Ben Carl Dan Eli Finn Gus Hugo Ivan Jack Leo Max Ned Otto Sam Theo".split()

# Drawn once for each story.
CAST = {
    "animal": "cat|dog|fox|duck|frog|mouse|rabbit|bear|owl|goat|pig|horse|bird|turtle|sheep|squirrel",
    "thing": "ball|kite|hat|book|cup|drum|boat|key|bell|scarf|box|spoon|ring|map|basket|lamp|coat|flag",
    "colour": "red|blue|green|yellow|white|black|brown|pink|silver|golden",
    "place": "park|garden|forest|market|river|beach|farm|school|hill|lake|field|village|bridge|station",
    "adult": "mother|father|aunt|uncle|grandmother|grandfather|teacher|neighbour",
    "food": "bread|soup|cake|cheese|rice|honey|fish|corn|pie|jam",
    "spot": "tree|rock|bench|wall|fence|cart|door|bush|table|chair",
}

# Drawn afresh at each use.
RULES = {
    "story": "{opening} {plot} {ending}|{opening} {aside} {plot} {ending}|{opening} {plot} {aside} {ending}",
    "opening": "Once upon a time, there was a {trait} {child} named {hero}. {habit}"
    "|{hero} was a {trait} {child} who lived near the {place}. {habit}"
    "|In a {size} house by the {place} lived {hero} and {his} {adult}. {habit}"
    "|There was once a {child} called {hero}, who had a {colour} {thing}. {habit}",
    "habit": "{he} {liked} to {pastime} {often}.|{often}, {he} went to the {place} to {pastime}."
    "|{his} best friend was a {trait} {animal}.|More than anything, {he} {liked} {his} {colour} {thing}."
    "|{he} {liked} to {pastime}, but {he} did not like to {chore}.",
    "aside": "The sky was {sky} and the air was {air}.|It was a {air} day in {season}."
    "|Far away, someone began to {pastime}.|{his} {adult} was busy and had to {chore}."
    "|There were {number} {plural} near the {spot}.",
    "plot": "{lost}|{rescue}|{storm}|{quarrel}|{making}|{race}|{trade}|{noise}",
    "lost": "{when}, {hero} could not find {his} {colour} {thing}. {he} looked {near} the {spot}, but it was not there."
    ' {upset} {meeting} "Have you seen my {thing}?" {hero} asked. "{reply}," {said} the {animal}. They {went} to the'
    " {place} together. {finally}, they found the {colour} {thing} {near} a {size} {spot}. {glad}",
    "rescue": "{when}, {hero} heard a {sound} from the {place}. A {size} {animal} was stuck {near} the {spot}."
    ' "{plea}" cried the {animal}. {hero} {tried}, but {failure}. So {he} called {his} friend {friend}. {finally},'
    " {hero} and {friend} set the {animal} free. {thanks}",
    "storm": "{when}, {hero} and {friend} {went} to the {place}. Suddenly the sky turned {sky} and it began to {fall}."
    ' {upset} "{advice}," {said} {friend}. They hid {near} the {spot} and counted {number} {plural}. {meeting} They'
    " shared their {food} with the {animal}. {finally}, the sun came out. {glad}",
    "quarrel": '{when}, {friend} took the {colour} {thing} without asking. "That is my {thing}!" {said} {hero}. They both'
    ' pulled until it broke. {upset} {his} {adult} came and {said}, "{advice}." {friend} looked at the ground. "I am'
    ' sorry, {hero}," {said} {friend}. {finally}, they mended the {thing} with {stuff}. {glad}',
    "making": "{when}, {hero} wanted to make a {thing} for {his} {adult}. {he} gathered some {stuff} and some {stuff}."
    ' {he} {tried}, but {failure}. {meeting} "{advice}," {said} the {animal}. {finally}, the {thing} was ready, and'
    ' {hero} painted it {colour}. "What a {fine} {thing}!" {said} {his} {adult}. {glad}',
    "race": '{when}, {friend} {said}, "Let us race to the {place}!" {hero} {went} past {number} {plural} and a {size}'
    ' {spot}. Then {he} heard a {sound}. {friend} had fallen down. "{plea}" cried {friend}. {hero} stopped and went'
    " back. {finally}, they reached the {place} side by side. {glad}",
    "trade": "{when}, {hero} took some {food} to the {place}. {meeting} The {animal} had a {fine} {colour} {thing}."
    ' "Will you give me your {thing} for my {food}?" asked {hero}. "{reply}," {said} the {animal}. So the {animal}'
    " ate the {food}, and {hero} carried the {thing} home. {thanks}",
    "noise": 'One night, {hero} woke up and heard a {sound}. {upset} "Who is there?" {he} asked. Nobody answered. {he}'
    " took {his} {thing} and {went} to the {spot}. It was only a {trait} {animal}, looking for {food}! {hero} gave it"
    " some {food}. {thanks}",
    "meeting": "Just then, a {trait} {animal} came by.|Soon they were joined by a {size} {animal}."
    "|A {animal} was sitting {near} the {spot}.|Then {hero} saw a {size} {animal}.",
    "upset": "{hero} felt {very} {bad}.|{he} was so {bad} that {he} began to cry.|This made {hero} {very} {bad}.",
    "glad": "{hero} felt {very} {good}.|{he} was so {good} that {he} began to {cheer}.|Everyone was {good}.",
    "thanks": '"Thank you, {hero}," {said} the {animal}.|The {animal} was {very} {good}.'
    '|"You are a {trait} {child}," {said} the {animal}.',
    "ending": "That evening, {hero} told {his} {adult} all about it.|Then {he} went home and ate some {food}."
    "|From that day on, {hero} always remembered to {lesson}.|{hero} learned that it is good to {lesson}."
    "|That night, {he} dreamed about the {place}.|After that, {hero} came back to the {place} {often}.",
    "tried": "tried {number} times|pushed and pulled|worked all morning|did {his} best|tried again and again",
    "failure": "it was too hard|nothing happened|it did not work|{he} was too small|{his} hands were too cold",
    "reply": "Yes, I think so|Let me think|Come with me|Perhaps I can help|Only if you ask nicely",
    "plea": "Please help me!|Help, I cannot move!|Do not leave me here!|Is anybody there?",
    "advice": "We must be patient|Do not be afraid|It is easier with two|Take your time|There is always another way",
    "lesson": "share|be kind|ask for help|tell the truth|keep trying|listen to others|say thank you",
    "pastime": "sing|dance|read|draw|swim|climb trees|play games|pick flowers|watch the clouds|tell stories|run",
    "chore": "wash the dishes|sweep the floor|go to bed|carry water|feed the hens|clean the windows",
    "when": "One day|One morning|One {air} afternoon|Early in {season}|After lunch|On the way home",
    "finally": "At last|In the end|After a while|Before long|After {number} hours",
    "often": "every day|every morning|after school|in {season}|whenever {he} could",
    "trait": "kind|brave|shy|clever|funny|quiet|curious|busy|gentle|sleepy|cheerful|friendly",
    "size": "small|big|little|tall|tiny|large|round",
    "fine": "lovely|fine|beautiful|wonderful|strange|shiny",
    "bad": "sad|scared|worried|angry|tired|lonely",
    "good": "happy|proud|glad|excited|pleased|thankful",
    "very": "very|a little|quite|really|rather",
    "cheer": "laugh|sing|dance|jump|clap",
    "liked": "liked|loved",
    "said": "said|said|whispered|called|shouted",
    "went": "walked|ran|went|hurried|marched|crept",
    "near": "under|behind|beside|near|next to",
    "sound": "loud noise|soft cry|strange sound|small voice|crash|whistle",
    "sky": "grey|dark|blue|clear|pink",
    "air": "warm|cold|cool|damp|windy|dry",
    "fall": "rain|snow|hail|thunder",
    "season": "spring|summer|autumn|winter",
    "stuff": "paper|string|wood|glue|cloth|clay|wool|wire",
    "number": "two|three|four|five|six|seven|ten",
    "plural": "birds|stones|flowers|trees|apples|leaves|bees|houses",
}


def story(rng: random.Random) -> str:
    cast = {role: rng.choice(options.split("|")) for role, options in CAST.items()}
    cast["hero"], cast["friend"] = rng.sample(GIRLS + BOYS, 2)
    cast["child"], cast["he"], cast["his"] = ("girl", "she", "her") if cast["hero"] in GIRLS else ("boy", "he", "his")

    def expand(slot: re.Match[str]) -> str:
        return cast.get(slot[1]) or re.sub(r"\{(\w+)\}", expand, rng.choice(RULES[slot[1]].split("|")))

    text = re.sub(r"\{(\w+)\}", expand, "{story}")
    text = re.sub(r"\b([Aa]) (?=[aeiou])", r"\1n ", text)
    return re.sub(r'(?:^|(?<=[.!] )|(?<=\." ))[a-z]', lambda letter: letter[0].upper(), text)


def distinct_stories(count: int, seed: int) -> list[str]:
    rng = random.Random(seed)
    found: dict[str, None] = {}
    while len(found) < count:
        found[story(rng)] = None
    return list(found)
