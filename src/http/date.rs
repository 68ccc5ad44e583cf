//! HTTP dates (RFC 9110 section 5.6.7), as seconds since 1970.
//!
//! A cache must read them in any letter case (RFC 9111 section 4.2), which the date crates do not.

const DAYS: [&str; 7] = ["Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday"];
const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const DAY_SECONDS: i64 = 86_400;

const DAY_CODES: [u32; 7] = codes(DAYS);
const MONTH_CODES: [u32; 12] = codes(MONTHS);

/// The first three letters of a name, in any case, as one number.
const fn code(name: &[u8]) -> u32 {
    u32::from_le_bytes([name[0], name[1], name[2], 0]) | 0x20_20_20
}

const fn codes<const N: usize>(names: [&str; N]) -> [u32; N] {
    let mut codes = [0; N];
    let mut position = 0;
    while position < N {
        codes[position] = code(names[position].as_bytes());
        position += 1;
    }
    codes
}

/// Reads the three formats and nothing looser. `now` places two-digit years.
pub fn parse(text: &[u8], now: i64) -> Option<i64> {
    let (day_name, rest) = text.split_at_checked(3)?;
    let weekday = DAY_CODES.iter().position(|known| *known == code(day_name))?;
    let (year, month, day, time) = if fits(rest, b", __ ___ ____ __:__:__ GMT") {
        (number(&rest[9..13])?, &rest[5..8], number(&rest[2..4])?, &rest[14..22])
    } else if fits(rest, b" ___ __ __:__:__ ____") {
        let day = rest[5..7].strip_prefix(b" ").unwrap_or(&rest[5..7]);
        (number(&rest[17..])?, &rest[1..4], number(day)?, &rest[8..16])
    } else {
        let (day_name, rest) = text.split_at_checked(DAYS[weekday].len())?;
        if !day_name.eq_ignore_ascii_case(DAYS[weekday].as_bytes())
            || !fits(rest, b", __-___-__ __:__:__ GMT")
        {
            return None;
        }
        (widen_year(number(&rest[9..11])?, now), &rest[5..8], number(&rest[2..4])?, &rest[12..20])
    };

    let month = MONTH_CODES.iter().position(|known| *known == code(month))?;
    let date = (year, month as i64 + 1, day);
    let (hour, minute, second) = (number(&time[..2])?, number(&time[3..5])?, number(&time[6..])?);
    let days = days_since_epoch(date);
    let is_day = (1..=28).contains(&day) || calendar_date(days) == date;
    (is_day && hour < 24 && minute < 60 && second <= 60)
        .then_some(days * DAY_SECONDS + hour * 3600 + minute * 60 + second)
}

/// Writes the preferred format.
pub fn write(out: &mut Vec<u8>, seconds: i64) {
    let (days, time) = (seconds.div_euclid(DAY_SECONDS), seconds.rem_euclid(DAY_SECONDS));
    let (year, month, day) = calendar_date(days);
    let (day_name, month) = (&DAYS[days.rem_euclid(7) as usize][..3], MONTHS[month as usize - 1]);
    let (hour, minute, second) = (time / 3600, time / 60 % 60, time % 60);
    super::write::display(
        out,
        format_args!("{day_name}, {day:02} {month} {year:04} {hour:02}:{minute:02}:{second:02} GMT"),
    );
}

pub fn format(seconds: i64) -> Vec<u8> {
    let mut text = Vec::with_capacity(29);
    write(&mut text, seconds);
    text
}

/// Whether `text` has the pattern's length and punctuation. `_` stands for any byte.
#[inline(always)]
fn fits<const N: usize>(text: &[u8], pattern: &[u8; N]) -> bool {
    text.len() == N && (0..N).all(|at| pattern[at] == b'_' || text[at].eq_ignore_ascii_case(&pattern[at]))
}

/// For one to four digits.
#[inline(always)]
fn number(digits: &[u8]) -> Option<i64> {
    digits
        .iter()
        .try_fold(0, |number, digit| digit.is_ascii_digit().then(|| number * 10 + i64::from(digit - b'0')))
}

/// The latest year with these last digits that is at most 50 years ahead.
fn widen_year(last_digits: i64, now: i64) -> i64 {
    let latest = calendar_date(now.div_euclid(DAY_SECONDS)).0 + 50;
    latest - (latest - last_digits).rem_euclid(100)
}

/// Days from 1 March of year 0 to 1 March of `year`. Years that start in March end with the leap day.
fn days_before_march(year: i64) -> i64 {
    365 * year + year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400)
}

const EPOCH_DAYS: i64 = 719_468;
/// Days from 1 March to the first of each month, March first.
const MONTH_STARTS: [i64; 12] = [0, 31, 61, 92, 122, 153, 184, 214, 245, 275, 306, 337];

fn days_since_epoch((year, month, day): (i64, i64, i64)) -> i64 {
    let start = MONTH_STARTS[(month as usize + 9) % 12];
    days_before_march(year - i64::from(month < 3)) + start + day - 1 - EPOCH_DAYS
}

fn calendar_date(days_since_epoch: i64) -> (i64, i64, i64) {
    let days = days_since_epoch + EPOCH_DAYS;
    // 400 years have 146,097 days; the estimate is never too low.
    let mut year = (days * 400).div_euclid(146_097) + 1;
    while days_before_march(year) > days {
        year -= 1;
    }
    let day_of_year = days - days_before_march(year);
    let from_march = MONTH_STARTS.partition_point(|&start| start <= day_of_year) - 1;
    let month = (from_march as i64 + 2) % 12 + 1;
    (year + i64::from(month < 3), month, day_of_year - MONTH_STARTS[from_march] + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const NOW: i64 = 1_800_000_000;

    #[test]
    fn three_formats_in_any_case() {
        for (text, seconds) in [
            ("Sun, 06 Nov 1994 08:49:37 GMT", 784_111_777),
            ("SUN, 06 nOV 1994 08:49:37 gmt", 784_111_777),
            ("Sunday, 06-Nov-94 08:49:37 GMT", 784_111_777),
            ("sun nov  6 08:49:37 1994", 784_111_777),
            ("Wed Nov 16 08:49:37 1994", 784_975_777),
            ("Thursday, 18-Aug-50 02:01:18 GMT", 2_544_400_878),
            ("Tue, 29 Feb 2000 00:00:00 GMT", 951_782_400),
            ("Sun, 21 Nov 2286 04:46:39 GMT", 10_000_039_599),
            ("Wed, 31 Dec 1969 23:59:59 GMT", -1),
        ] {
            assert_eq!(parse(text.as_bytes(), NOW), Some(seconds), "{text}");
        }
    }

    #[test]
    fn nothing_looser() {
        for text in [
            "",
            "0",
            "-1",
            "Thu, 18 Aug 2050 02:01:18 UTC",
            "Thu, 18 Aug 2050 02:01:18 AEST",
            "Thu, 18 Aug 50 02:01:18 GMT",
            "Thu 18 Aug 2050 02:01:18 GMT",
            "Thu, 18  Aug  2050 02:01:18 GMT",
            "Thu, 18-Aug-2050 02:01:18 GMT",
            "Thu, 18 Aug 2050 02.01.18 GMT",
            "Thu, 18 Aug 2050 2:01:18 GMT",
            "Thu, 18 Aug 2050 24:01:18 GMT",
            "Thu, 29 Feb 2100 02:01:18 GMT",
            "Thu, 00 Aug 2050 02:01:18 GMT",
            "Xyz, 18 Aug 2050 02:01:18 GMT",
            "Thursday, 18 Aug 2050 02:01:18 GMT",
            "Thu, 18 Aug 2050 02:01:18 GMT, Thu, 18 Aug 2050 02:01:19 GMT",
        ] {
            assert_eq!(parse(text.as_bytes(), NOW), None, "{text}");
        }
    }

    #[test]
    fn writes_the_preferred_format() {
        assert_eq!(format(784_111_777), b"Sun, 06 Nov 1994 08:49:37 GMT");
    }

    proptest! {
        #[test]
        fn round_trips(seconds in -62_000_000_000_i64..253_402_300_799) {
            prop_assert_eq!(parse(&format(seconds), NOW), Some(seconds));
        }
    }
}
